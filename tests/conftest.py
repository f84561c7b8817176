"""Folders of real recordings, for the tests that need them. Without one, those tests skip."""

import os
from pathlib import Path

import pytest


def folder_from(variable):
    value = os.environ.get(variable)
    if not value:
        pytest.skip(f"set {variable} to a folder of recordings to run this test")
    folder = Path(value).resolve()
    if not folder.is_dir():
        pytest.fail(f"{variable} is {value!r}, which is not a folder")
    return folder


@pytest.fixture(scope="session")
def speech_folder():
    return folder_from("PNLSCA_TEST_SPEECH")


@pytest.fixture(scope="session")
def music_folder():
    return folder_from("PNLSCA_TEST_MUSIC")


@pytest.fixture(scope="session")
def formats_folder():
    return folder_from("PNLSCA_TEST_FORMATS")


@pytest.fixture(scope="session")
def recordings_folder():
    """It holds wild/overloaded and wild/undamaged, clean/ with music, ordinary/ with speech, and inputs/."""
    return folder_from("PNLSCA_TEST_RECORDINGS")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _refusing_skips((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _refusing_skips((yield))


def _refusing_skips(report):
    """Where everything that the tests need is meant to be there, a skip would hide a broken set-up."""
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("PNLSCA_TEST_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"PNLSCA_TEST_NO_SKIPS is set. {report.longrepr[-1]}"
    return report
