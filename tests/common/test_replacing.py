import os

import pytest

from gridfas.common.files import replace_together


@pytest.mark.parametrize("moved_first", [False, True])
@pytest.mark.parametrize("failing", [0, 1, 2, 3, 4, None])
def test_outputs_are_replaced_all_or_none(tmp_path, monkeypatch, failing, moved_first):
    drafts = tmp_path / "drafts"
    for folder, text in ((tmp_path, "old"), (drafts, "new")):
        (folder / "parts").mkdir(parents=True)
        (folder / "parts/0").write_text(text)
        (folder / "index").write_text(text)
    (drafts / "extra").write_text("new")
    moves, replace = [], os.replace

    def interrupted(source, target):
        moves.append(source)
        fails = len(moves) - 1 == failing
        if moved_first or not fails:
            replace(source, target)
        if fails:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    places = {tmp_path / name: drafts / name for name in ("parts", "index", "extra")}
    if failing is None:
        replace_together(places)
    else:
        with pytest.raises(KeyboardInterrupt):
            replace_together(places)
    expected = "new" if failing is None else "old"
    assert (tmp_path / "parts/0").read_text() == (tmp_path / "index").read_text() == expected
    assert (tmp_path / "extra").exists() == (failing is None)
