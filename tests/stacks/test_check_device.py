import pytest
import torch

from tests.stacks import narrow_device
from torch_sqp import check_device


def test_it_checks_and_times_a_device(capsys):
    with narrow_device.simulated() as device:
        assert check_device.main([str(device), "--width", "8", "--steps", "1"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].endswith(str(device))
    assert sum(line.startswith("ok") for line in lines) == len(check_device.CHECKS)
    assert sum("times that with" in line for line in lines) == 3


@pytest.mark.parametrize(
    ("fault", "report"),
    [(lambda result: result.neg_(), "from the CPU's run"), (lambda _: 1 / 0, "ZeroDivision")],
    ids=["wrong", "raising"],
)
def test_a_faulty_device_fails(fault, report, monkeypatch, capsys):
    run, name = narrow_device._run, "SQPAdam, equalities and bounds"

    def faulty(func, args, kwargs):
        result = run(func, args, kwargs)
        if func is torch.ops.aten.sin.default and isinstance(result, narrow_device.Held):
            fault(result.inner)
        return result

    monkeypatch.setattr(narrow_device, "_run", faulty)
    monkeypatch.setattr(check_device, "CHECKS", {name: check_device.CHECKS[name]})
    with narrow_device.simulated() as device:
        assert check_device.main([str(device)]) == 1
    output = capsys.readouterr().out
    assert f"FAILED  {name}" in output and report in output


def test_an_unknown_device_is_named(capsys):
    with pytest.raises(SystemExit):
        check_device.main(["abacus"])
    assert "torch cannot use 'abacus'" in capsys.readouterr().err
