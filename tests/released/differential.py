"""Runs generated programs on each release and on the present code, and lists those that broke.

It needs the git history. `--against 0.3.0` puts that release in the place of the present code.
"""

import argparse
import contextlib
import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import programs

RELEASES = {"0.1.0": "8b42137", "0.2.0": "c9bb223", "0.3.0": "61ee0fd"}
HERE = Path(__file__).parent
ROOT = HERE.parents[1]
RECORD, RECORDED = HERE / "outcomes.json", 60
# No program needs a quarter of this.
SECONDS = 60


def unpacked(release, folder):
    archive = subprocess.check_output(["git", "archive", RELEASES[release], "lpjax"], cwd=ROOT)
    (target := Path(folder, release)).mkdir()
    subprocess.run(["tar", "-x", "-C", target], input=archive, check=True)
    return target


def outcomes(code, seeds):
    """Of the lpjax in the folder `code`. Only ending its process can stop a program that hangs."""
    found = []
    quick = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    environment = {"XLA_FLAGS": quick} | os.environ | {"PYTHONPATH": str(code)}
    while len(found) < len(seeds):
        span = seeds[len(found) :]
        command = [sys.executable, HERE / "programs.py", str(span.start), str(span.stop)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
            found += printed(process, len(span))
    return found


def printed(process, count):
    lines = queue.SimpleQueue()
    read = lambda: [*map(lines.put, process.stdout), lines.put('"crashed"')]
    threading.Thread(target=read, daemon=True).start()
    found = []
    try:
        assert json.loads(lines.get(timeout=5 * SECONDS)) == "ready", "lpjax does not import"
        with contextlib.suppress(queue.Empty):
            while len(found) < count and found[-1:] != ["crashed"]:
                found.append(json.loads(lines.get(timeout=SECONDS)))
            return found
        return [*found, "hung"]
    finally:
        process.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=240)
    parser.add_argument("--against", choices=RELEASES)
    parser.add_argument("--record", action="store_true", help="rewrite the slice in `make test`")
    options = parser.parse_args()
    seeds = (
        range(RECORDED) if options.record else range(options.first, options.first + options.count)
    )
    names = [name for name in RELEASES if not options.against or name < options.against]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        codes = [unpacked(name, folder) for name in names]
        codes.append(unpacked(options.against, folder) if options.against else ROOT)
        *earlier, present = pool.map(lambda code: outcomes(code, seeds), codes)
    if options.record:
        RECORD.write_text(json.dumps(dict(zip(names, earlier, strict=True)), indent=0) + "\n")
    breaks = 0
    for name, found in zip(names, earlier, strict=True):
        answered = sum(map(programs.has_answer, found))
        print(f"{name} answered {answered} of {len(seeds)} programs.")
        for seed, old, new in zip(seeds, found, present, strict=True):
            if programs.has_broken(seed, old, new):
                breaks += 1
                print(f"  {old} → {new}: {programs.describe(seed)}")
    sys.exit(f"{breaks} breaks." if breaks else 0)


if __name__ == "__main__":
    main()
