"""A program written against a release keeps working.

If the first test fails because something was removed, renamed or reordered, undo that. If something
was added, run `python tests/public_api.py`, and check that the diff only adds.
"""

import public_api


def test_public_names_and_signatures_are_those_that_are_pinned():
    assert list(public_api.pinned_lines()) == public_api.PINNED.read_text("utf-8").splitlines()


def test_the_reference_is_up_to_date():
    assert public_api.reference() == public_api.REFERENCE.read_text("utf-8")
