"""Prints docs/reference.md from the binary's own help and resolved configs.

python3 scripts/reference.py target/release/halflight > docs/reference.md
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

CONFIGS = Path(__file__).parent.parent / "configs"
OPENING = """# Reference

`scripts/reference.py` generates this page. [Training](training.md#the-config) explains the keys
outside `[agent]`, and each method's page those inside it.
"""


def output(binary: str, *words: str) -> str:
    return subprocess.run([binary, *words], check=True, capture_output=True, text=True).stdout


def commands(binary: str, words: list[str]) -> Iterator[str]:
    text = output(binary, *words, "--help")
    yield f"### `{' '.join(['halflight', *words])}`\n\n```text\n{text}```\n"
    listed = text.partition("Commands:\n")[2].partition("\n\n")[0]
    for name in re.findall(r"^  (\S+)", listed, re.MULTILINE):
        if name != "help":
            yield from commands(binary, [*words, name])


def agents(binary: str) -> Iterator[str]:
    for agent in json.loads(output(binary, "list", "agents", "--json"))["agents"]:
        presets = sorted((CONFIGS / agent["name"]).glob("*.toml"), key=lambda path: path.stem)
        native = next(path for path in presets if '"gym:' not in path.read_text())
        config = json.loads(output(binary, "check", str(native), "--json"))["config"]
        tables = [part for part in re.split(r"\n(?=\[)", config) if re.match(r"\[+agent", part)]
        names = ", ".join(f"`{path.stem}`" for path in presets)
        keys = "\n".join(tables).strip()
        yield (
            f"### `{agent['name']}`\n\nPresets: {names}. The keys, as in `{native.stem}`:"
            f"\n\n```toml\n{keys}\n```\n"
        )


def main(binary: str) -> None:
    parts = [OPENING, "## Commands\n", *commands(binary, []), "## Agents\n", *agents(binary)]
    print("\n".join(parts), end="")


if __name__ == "__main__":
    main(sys.argv[1])
