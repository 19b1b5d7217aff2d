import csv
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_every_experiment_at_smoke_size(tmp_path):
    command = [sys.executable, "-m", "experiments", "smoke", "--out", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    assert len(list(tmp_path.glob("*.png"))) == 9
    rows = [row for table in tmp_path.glob("*.csv") for row in csv.DictReader(table.read_text().splitlines())]
    assert len(rows) == 14
    assert all(not row["failure"] and float(row["relative_speed"]) > 0 for row in rows)
