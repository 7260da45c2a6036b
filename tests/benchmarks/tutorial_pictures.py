"""Run the tutorial, print what it prints, and copy its pictures to the docs.

python -m tests.benchmarks.tutorial_pictures
"""

import os
import shutil
import tempfile
from pathlib import Path

from tests.pages import PAGES, run

if __name__ == "__main__":
    os.environ["WANDB_ERROR_REPORTING"] = "false"
    images = PAGES["tutorial"].parent / "images"
    os.chdir(tempfile.mkdtemp())
    print(*run(PAGES["tutorial"].read_text(), {"__name__": "__main__"}), sep="")
    shutil.copy("runs.png", images / "compare.png")
    first = min(Path("wandb").glob("offline-run-*"))
    for name in ("coverage_curve", "set_sizes"):
        (path,) = first.glob(f"files/media/images/semicp/{name}_*.png")
        shutil.copy(path, images / f"tutorial_{name}.png")
