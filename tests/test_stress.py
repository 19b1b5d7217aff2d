import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_few_of_the_hard_cases():
    script = Path(__file__).parents[1] / "benchmarks" / "stress.py"
    done = subprocess.run(
        [sys.executable, script, "--cases=40", "--families", "1", "5"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.endswith("10 finished, 0 reported, 0 silent\n")
