"""Usage: python -m fuzz TARGET [libFuzzer's options, or a saved input to run again]

A run goes on after a finding. It prints each new one, and saves its input in build/fuzz.
"""

import random
import sys
import time
import traceback
import warnings
from pathlib import Path

import atheris

INSTRUMENTED = ["soapxr._input", "soapxr._formats", "soapxr._covariates", "fuzz"]
with atheris.instrument_imports(include=INSTRUMENTED):
    import soapxr
    from fuzz import formulas, records, stores, tables

TARGETS = {
    each.__name__: each
    for each in (
        *(tables.dates, tables.numbers, tables.labels, tables.headers, tables.encodings),
        *(records.units, records.dataset_json, records.meds, records.omop),
        *(tables.fhir, stores.models, stores.checkpoints, formulas.formulas),
    )
}
SLOW = 3  # seconds of processor time
FOLDER = Path("build/fuzz")
found: set[str] = set()


def attempt(data: bytes) -> None:
    began = time.process_time()
    try:
        TARGETS[sys.argv[1]](atheris.FuzzedDataProvider(data))
    except soapxr.SoapError:
        pass
    except Exception as error:
        ours = [f for f in traceback.extract_tb(error.__traceback__) if "soapxr" in f.filename]
        place = f"{Path(ours[-1].filename).stem}-{ours[-1].lineno}" if ours else "harness"
        note(f"{type(error).__name__}-{place}", data, traceback.format_exc())
    if (seconds := time.process_time() - began) > SLOW:
        note(f"slow-{seconds:.0f}s", data, "")


def note(kind: str, data: bytes, details: str) -> None:
    if kind not in found:
        found.add(kind)
        (path := FOLDER / f"{sys.argv[1]}-{kind}").write_bytes(data)
        print(f"{details}FINDING {path}", flush=True)


if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
    sys.exit(f"{__doc__}\nThe targets are {', '.join(TARGETS)}.")
FOLDER.mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore")
defaults = ["-max_total_time=120", "-timeout=60", "-max_len=256", "-len_control=0"]
if not any(Path(argument).exists() for argument in sys.argv[2:]):
    # Inputs are slow to run, so a corpus that began empty would long stay simple.
    (corpus := FOLDER / sys.argv[1]).mkdir(exist_ok=True)
    for k in range(50):
        (corpus / f"seed-{k}").write_bytes(random.randbytes(256))
    defaults.append(str(corpus))
atheris.Setup([sys.argv[0], *defaults, f"-artifact_prefix={FOLDER}/", *sys.argv[2:]], attempt)
atheris.Fuzz()
