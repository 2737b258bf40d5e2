"""What a long run tells a log."""

from lodfenics.run import progress


def told(monkeypatch, capsys, steps, shown=True):
    """The lines for these (seconds, done, whole)."""
    monkeypatch.setattr(progress, "_at_terminal", lambda: False)
    with progress.progress_bar(shown) as show:
        for seconds, done, whole in steps:
            monkeypatch.setattr(progress.time, "monotonic", lambda seconds=seconds: seconds)
            show(done, whole, "")
    return capsys.readouterr().err.splitlines()


def test_a_long_run_tells_its_time_early_and_again_if_that_doubles(monkeypatch, capsys):
    steps = [(0, 0, 604), (1, 1, 604), (4, 4, 604), (100, 100, 700), (200, 200, 200 + 3 * 3600)]
    assert told(monkeypatch, capsys, steps) == [
        "lodfenics: the sampling will take about 10 min more.",
        "lodfenics: the sampling will take about 3 h more.",
    ]


def test_a_short_run_and_one_without_progress_say_nothing(monkeypatch, capsys):
    assert told(monkeypatch, capsys, [(0, 0, 50), (10, 10, 50), (50, 50, 50)]) == []
    assert told(monkeypatch, capsys, [(0, 0, 9000), (10, 10, 9000)], shown=False) == []
