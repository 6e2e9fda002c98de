import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    """Generators without a seed still differ from each other, but are the same in every run of a test."""
    make, entropy = np.random.default_rng, np.random.SeedSequence(0)
    monkeypatch.setattr(np.random, "default_rng", lambda seed=None: make(entropy.spawn(1)[0] if seed is None else seed))
    np.random.seed(0)  # noqa: NPY002 (PennyLane's devices draw their seeds from this one)


def _outside(variable):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} is not set")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def samples():
    """A folder of real calibration files, with their values in expected.json."""
    return _outside("QNEC_CALIBRATION_SAMPLES")


@pytest.fixture(scope="session")
def wanted():
    """A folder of real calibration files that are harder to read, with small made-up ones in small/."""
    return _outside("QNEC_CALIBRATION_WANTED")


@pytest.fixture
def load(tmp_path):
    """Loads a calibration from a file with this content."""
    from pennylane_qnec import Calibration

    def from_content(content, name="device.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return Calibration.load(tmp_path / name, **options)

    return from_content


@pytest.fixture(scope="session")
def reference_file():
    """Circuits with values from an independent simulation."""
    return _outside("QNEC_REFERENCE")


@pytest.fixture(scope="session")
def perth():
    from qiskit_ibm_runtime.fake_provider import FakePerth

    return FakePerth()
