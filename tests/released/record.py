"""Write the fixtures of a format with the release that introduced it.

python -m tests.released.record NEW-FOLDER
"""

import json
import sys
from pathlib import Path

import vitalrates as vr
from tests.released.cases import FITS, STORED, STUDIES, WHOLE

if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {"predictions": {}, "studies": {}}
    folder.mkdir()
    for name, case in FITS.items():
        fit = vr.fit(case.model, case.data(), method=case.method)
        fit.save(folder / f"{name}.zip")
        if case.new:
            expected["predictions"][name] = fit.predict(case.new).to_dict("list")
    for name, arguments in STUDIES.items():
        vr.study(*arguments(), replicates=STORED, chunk_size=4, out=folder / f"study-{name}")
        whole = vr.study(*arguments(), replicates=WHOLE, chunk_size=4)
        expected["studies"][name] = whole.to_frame().to_dict("list")
    (folder / "expected.json").write_text(json.dumps(expected))
