
name=${names[$SLURM_ARRAY_TASK_ID]}
job=$sweep/jobs/$name
cd "$here" || exit
"${program[@]}" train "$job.toml" --resume --out "$sweep/$name" >>"$job.log" 2>&1 &
run=$!
# Pre-emption sends TERM, and Slurm requeues the job. USR1 comes shortly before the time limit.
trap 'kill -TERM $run' TERM
trap 'out_of_time=1; kill -TERM $run' USR1
# A signal ends `wait` early, while the run is still saving.
while kill -0 $run 2>/dev/null; do wait $run; done
wait $run
code=$?
if [ $code = 0 ]; then
    cp "$job.toml" "$job.done"
elif [ -n "${out_of_time:-}" ]; then
    # One task's SLURM_JOB_ID is the array's, which would requeue them all.
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}"
fi
exit $code
