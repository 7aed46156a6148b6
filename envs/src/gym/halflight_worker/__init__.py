"""The parts of `worker.py`. halflight embeds them, and the worker imports them from memory."""
