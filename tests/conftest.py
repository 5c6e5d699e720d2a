import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's measurements, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real measurements are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def sofism():
    """Run the command in a process of its own, and check its exit status."""

    def run(*words, status=0, **how):
        line = [sys.executable, "-m", "sofism_lib", *map(str, words)]
        done = subprocess.run(line, capture_output=True, encoding="utf-8", **how)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def small_scan(tmp_path_factory):
    """A folder with a simulated cell of 20 × 26 pixels and two repeats."""
    import sofism_lib as sf

    folder = tmp_path_factory.mktemp("scans") / "run_07"
    return sf.simulate.write(folder, pixels=(20, 26), repeats=2)


@pytest.fixture(scope="session")
def quick_runs(pytestconfig):
    """Keeps the notebooks that tests have run, so that the site's test need not run them again."""
    from website.runs import Runs

    return Runs(pytestconfig.cache.mkdir("runs"), quick=True)
