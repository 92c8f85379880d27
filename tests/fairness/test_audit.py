import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

from tests.fairness.test_measures import decisions, population
from torch_sqp import fairness


def test_it_equals_fairlearn_and_scipy_and_leaves_the_model_in_its_mode():
    metrics = pytest.importorskip("fairlearn.metrics")
    net, inputs, labels, codes = population()
    model, predicted = nn.Sequential(nn.Dropout(0.5), net), decisions(net, inputs)
    report = fairness.audit(model, inputs, codes, labels, confidence=0.9)
    assert model[0].training
    table = report.to_frame()
    for measure in ("selection rate", "true positive rate", "false positive rate"):
        frame = metrics.MetricFrame(
            metrics=getattr(metrics, measure.replace(" ", "_")),
            y_true=labels.numpy(),
            y_pred=predicted,
            sensitive_features=codes.numpy(),
        )
        np.testing.assert_allclose(table.loc[measure, "rate"], frame.by_group)
        np.testing.assert_allclose(table.loc[measure, "gap"], frame.by_group - frame.overall)
        assert report.difference[measure].value == pytest.approx(frame.difference())
        assert report.ratio[measure].value == pytest.approx(frame.ratio())
    own = predicted[codes == 1]
    size, rate, _ = report.groups["selection rate"][1]
    assert size == len(own) and f"{own.mean():.4f}" in str(report)
    assert rate[1:] == pytest.approx(stats.binomtest(int(own.sum()), size).proportion_ci(0.9))


def test_many_classes_and_a_group_without_positives():
    outputs, labels = torch.eye(3)[[0, 1, 1, 2, 2, 2]], [0, 1, 2, 2, 2, 1]
    report = fairness.audit(nn.Identity(), outputs, list("aaabbb"), labels, outputs="probabilities")
    assert report.groups["recall of class 2"]["b"].rate.value == 1
    assert report.difference["selection rate of class 2"].value == 1
    absent = report.groups["recall of class 0"]["b"]
    assert absent.size == 0 and absent.rate == (0, 0, 1)
    assert report.difference["recall of class 0"] == (1, 0, 1)
    assert "recall of class 0 is unknown in groups ['b']" in str(report)


# Decisions, labels, groups and weights.
EDGES = {
    "rates of 0 and 1": ("111000", "101101", "aaabbb", None),
    "two rates of 0": ("100000", "101010", "aabbcc", None),
    "nobody chosen": ("000000", "101101", "aaabbb", None),
    "everybody chosen": ("111111", "101101", "aaabbb", [1, 2, 3, 4, 5, 6]),
    "a group without positives": ("101101", "110000", "aaabbb", None),
    "no positives": ("101100", "000000", "aaabbb", None),
    "one group": ("101100", "110110", "aaaaaa", None),
    "groups of one": ("101", "110", "abc", None),
    "some weights of 0": ("101101", "110011", "aaabbb", [0, 2, 1, 0.5, 3, 0]),
    "an empty intersection": ("101100", "101011", ["ax", "ax", "ay", "ay", "bx", "bx"], None),
}


@pytest.mark.parametrize("edge", EDGES)
def test_edge_cases_equal_fairlearns(edge):
    metrics = pytest.importorskip("fairlearn.metrics")
    from sklearn.metrics import accuracy_score

    chosen, labels, groups, weights = EDGES[edge]
    chosen, labels = (np.array(list(each), dtype=int) for each in (chosen, labels))
    groups = np.array([list(each) for each in groups])
    report = fairness.audit(
        nn.Identity(), chosen - 0.5, groups, labels, outputs="logits", weights=weights
    )
    for measure, by_group in report.groups.items():
        frame = metrics.MetricFrame(
            metrics=getattr(metrics, measure.replace(" ", "_"), accuracy_score),
            y_true=labels,
            y_pred=chosen,
            sensitive_features=groups,
            sample_params={"sample_weight": weights},
        )
        rates = frame.by_group.dropna()
        expected = [*rates, *(rates - frame.overall), frame.difference(), frame.ratio()]
        found = [getattr(each, key) for key in ("rate", "gap") for each in by_group.values()]
        found += [report.difference[measure], report.ratio[measure]]
        np.testing.assert_allclose([each.value for each in found], expected, atol=1e-12)
        assert not any(each.value < each.low or each.value > each.high for each in found)
        assert np.isfinite([found[-1].low, found[-1].high, *found[-2]]).all()


def test_a_group_of_no_weight_is_left_out_and_bad_numbers_are_refused():
    logits, groups = torch.tensor([1.0, -1, 1, 1, -1, -1]), list("aabbcc")
    report = fairness.audit(nn.Identity(), logits, groups, weights=[1, 1, 1, 1, 0, 0])
    assert np.isnan(report.groups["selection rate"]["c"].rate.value)
    assert report.difference["selection rate"].value == report.ratio["selection rate"].value == 0.5
    with pytest.raises(ValueError, match="all weights are zero"):
        fairness.audit(nn.Identity(), logits, groups, weights=[0] * 6)
    for bad, kind in ((logits.sqrt(), "logits"), (logits / 0, "values")):
        with pytest.raises(ValueError, match="NaN or infinity"):
            fairness.audit(nn.Identity(), bad, groups, outputs=kind)


def test_whole_numbers_as_outputs_do_not_round_the_labels():
    report = fairness.audit(nn.Identity(), [1, 2], [0, 0], [1.5, 2.5], outputs="values")
    assert report.groups["squared error"][0].rate.value == 0.25


def test_the_result_says_where_its_intervals_may_fail():
    logits, groups = torch.randn(50), torch.arange(50) % 2
    assert not fairness.audit(nn.Identity(), logits, groups, weights=torch.ones(50)).caveats
    for word, options in {
        "values": {"outputs": "values"},
        "weights": {"weights": logits.exp()},
    }.items():
        report = fairness.audit(nn.Identity(), logits, groups, **options)
        (caveat,) = report.to_frame().attrs["caveats"]
        assert f"too narrow if a group has rare {word}" in caveat and caveat in str(report)


@pytest.mark.parametrize("kind", ["decisions", "weighted", "values"])
def test_intervals_cover_the_truth_about_as_often_as_they_say(kind):
    random, draws, size = np.random.default_rng(0), 300, 600
    shares, rates = np.array([0.6, 0.3, 0.1]), np.array([0.5, 0.2, 0.3])
    covered = []
    for _ in range(draws):
        groups, weights = random.choice(3, size, p=shares), None
        if kind == "values":
            outputs = rates[groups] + random.normal(size=size)
        else:
            outputs = rates[groups] - random.random(size)
        if kind == "weighted":  # Half of the positives are lost, and the others weigh double.
            kept = (outputs < 0) | (random.random(size) < 0.5)
            outputs, groups, weights = outputs[kept], groups[kept], 1 + (outputs[kept] > 0)
        options = {"outputs": "values" if kind == "values" else "logits", "weights": weights}
        report = fairness.audit(nn.Identity(), outputs, groups, confidence=0.8, **options)
        (by_group,), (difference,) = report.groups.values(), report.difference.values()
        pairs = [(each.rate, rates[g]) for g, each in by_group.items()]
        pairs += [(each.gap, rates[g] - shares @ rates) for g, each in by_group.items()]
        pairs += [(difference, 0.3), *((ratio, 0.4) for ratio in report.ratio.values())]
        covered.append([found.low <= truth <= found.high for found, truth in pairs])
    coverage = np.mean(covered, 0)
    # Three standard errors of the simulation below; above, exact intervals of counts are wider.
    assert coverage.min() > 0.73 and coverage[:6].max() < 0.92, coverage


def test_a_declared_category_without_samples_is_named_and_left_out_as_in_fairlearn():
    metrics, pd = pytest.importorskip("fairlearn.metrics"), pytest.importorskip("pandas")
    net, inputs, labels, codes = population()
    groups = pd.Series(codes.numpy()).astype("category")
    assert not fairness.audit(net, inputs, groups).caveats
    groups = groups.cat.add_categories([77])
    report = fairness.audit(net, inputs, groups)
    assert report.caveats == ["Nothing is known of groups [77]: they have no samples."]
    frame = metrics.MetricFrame(
        metrics=metrics.selection_rate,
        y_true=labels.numpy(),
        y_pred=decisions(net, inputs),
        sensitive_features=groups,
    )
    assert report.difference["selection rate"].value == pytest.approx(frame.difference())
