"""Plant each fault of `planted_faults.py` in a copy of the package, and see the default test that it names fail."""

import os
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from planted_faults import FAULTS
from support import ROOT

# A test that fails in another way, such as by a fault that cannot be compiled, has shown nothing.
FAILED_CHECKS = ("AssertionError", "assert ", "Failed: DID NOT RAISE")


def source_with(fault):
    """Return the text of the fault's file with the fault in it."""
    source = (ROOT / "gridfas/kernels" / fault.file).read_text(encoding="utf-8")
    count = source.count(fault.sound)
    assert count == 1, f"{fault.file} has {fault.sound!r} {count} times, and not once. Mend planted_faults.py."
    return source.replace(fault.sound, fault.faulty)


def run_default_tests(tests, package_folder, report):
    """Run tests in a new process that imports gridfas from `package_folder`. Any that is not a default is left out."""
    command = [sys.executable, "-m", "pytest", "-n0", "-q", "-p", "no:cacheprovider", f"--junitxml={report}"]
    command += [f"{ROOT}/tests/{test}" for test in tests]
    environment = os.environ | {"PYTHONPATH": str(package_folder)}
    return subprocess.run(command, cwd=package_folder, env=environment, capture_output=True, text=True, timeout=1800)


def test_every_fault_still_fits_the_source_and_names_a_test():
    for fault in FAULTS.values():
        compile(source_with(fault), fault.file, "exec")
        file, function = fault.test.partition("[")[0].split("::")
        assert f"def {function}(" in (ROOT / "tests" / file).read_text(encoding="utf-8")


@pytest.mark.opt_in
def test_the_named_tests_pass_without_a_fault(tmp_path):
    tests = sorted({fault.test for fault in FAULTS.values()})
    done = run_default_tests(tests, ROOT, tmp_path / "report.xml")
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"{len(tests)} passed" in done.stdout


@pytest.mark.opt_in
@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_a_planted_fault_is_caught(fault, tmp_path):
    shutil.copytree(ROOT / "gridfas", tmp_path / "gridfas", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "gridfas/kernels" / fault.file).write_text(source_with(fault), encoding="utf-8")
    done = run_default_tests([fault.test], tmp_path, tmp_path / "report.xml")
    assert done.returncode == pytest.ExitCode.TESTS_FAILED, done.stdout + done.stderr
    failure = ElementTree.parse(tmp_path / "report.xml").find(".//failure")
    assert failure is not None, done.stdout
    assert failure.get("message").startswith(FAILED_CHECKS), done.stdout
