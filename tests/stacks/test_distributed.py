"""Two gloo ranks on loopback, under torchrun, against one process on the same global batches."""

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.stacks import distributed_checkpoint
from tests.stacks.launch import assert_close, both, launch
from tests.stacks.ranks import CASES, Job

pytestmark = [
    pytest.mark.filterwarnings("ignore:torch.distributed is"),
    pytest.mark.xdist_group("replicas"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    Job("adam", "sharded").run(0, 8).save(folder / "single.pt")
    launch("tests.stacks.ranks", folder)
    return folder


@pytest.mark.parametrize(("kind", "layout"), CASES)
def test_ranks_agree_with_each_other_and_with_one_process(folder, kind, layout):
    first, second = both(folder, (kind, layout))
    assert torch.equal(first, second)
    assert_close(first, Job(kind, layout).run(0, 16).point())
    assert_close(first, Job(kind, layout).load(folder / f"{kind}-{layout}-1.pt").run(8, 16).point())
    resumed = distributed_checkpoint.load(Job(kind, layout), folder / f"{kind}-{layout}")
    assert_close(first, resumed.run(8, 16).point())


def test_batch_norm_ends_feasible_in_evaluation_mode_on_each_rank(folder):
    assert all(
        -0.5 < excess < 1e-5 for excesses in both(folder, "batch norm") for excess in excesses
    )


def test_a_checkpoint_of_one_process_resumes_on_two(folder):
    assert_close(both(folder, "from one rank"), both(folder, ("adam", "sharded")))


def test_a_fault_on_one_rank_stops_both_and_loses_nothing(folder):
    for key in ("loss", "constraint"):
        assert all(message.startswith("NonFiniteError") for message in both(folder, key))
    assert both(folder, "exception")[0].startswith("SQPError: rank 1 failed with TypeError")
    assert both(folder, "skipped") == [True, True]
    assert all(map(torch.equal, both(folder, "after faults"), both(folder, ("adam", "sharded"))))


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("unequal", "different ranks"),
        ("drifting", "different gradients"),
        ("apart", "different parameters"),
        ("limits", "different limits"),
        ("join", "entered join()"),
        ("gauss_newton", "one process"),
    ],
)
def test_refusals(folder, key, cause):
    assert all(cause in message for message in both(folder, key))


def test_observing_leaves_a_static_graph_its_first_all_reduce(folder):
    assert torch.equal(*both(folder, "static graph"))


def test_local_optimizers_solve_their_own_problems(folder):
    assert both(folder, "local") == pytest.approx([0, 1], abs=1e-6)


def test_data_changed_on_one_rank_is_followed_on_both(folder):
    assert both(folder, "changed data") == [(1 + 9) / 2 - 2] * 2


def test_only_the_first_rank_logs(folder):
    tags = [EventAccumulator(str(folder / f"log{r}")).Reload().Tags()["scalars"] for r in (0, 1)]
    assert "sqp/loss" in tags[0] and not tags[1]
