from tests.needs import ROOT


def test_no_plant_or_link_is_timed_by_the_clock_that_is_coarse_on_windows():
    """With its ticks of 16 ms, a balancer's commands are in force for only 13 % of the time."""
    timed = ["plants/**/*.py", "link/*.py", "engine/loop.py", "engine/pacing.py"]
    paths = [path for pattern in timed for path in (ROOT / "orchestrator").glob(pattern)]
    assert paths
    assert not [path for path in paths if "monotonic(" in path.read_text("utf-8")]
