from covimap.protocol.client import Client
from covimap.tools.bench.faults.runner import FaultPlan, Tally, run_round
from covimap.tools.evaluation import accuracy
from tests.support import poses_of


def test_kills_at_random_and_in_each_phase_lose_nothing(tmp_path, photos, mapped):
    phases = dict.fromkeys(["upload", "adjustment", "codebook", "export"], 1.0)
    plan = FaultPlan(seed=3, random_kills=3, aimed_kills=1, gap_s=0.3, whole_share=0.25, phases=phases, viewer=False)
    tally = Tally()
    status, models = run_round(tmp_path / "work", [sorted(photos.path.iterdir())], None, plan, tally)
    assert tally.checks == tally.victims.total() >= 4
    assert {"upload", "export"} <= tally.phases.keys()  # the others are so short that a busy machine may miss them
    assert (status.images, status.registered, status.pairs_tried) == (12, 12, 66)
    calm = accuracy(poses_of(Client(mapped).models()[0]), photos.truth).auc_3
    assert accuracy(poses_of(models[0]), photos.truth).auc_3 > calm - 2
