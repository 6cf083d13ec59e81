"""`dfa-dask simulate`."""

import re
from dataclasses import fields

import pandas as pd
import pytest

from dfa_dask.cli import main
from dfa_dask.cli.simulate import command
from dfa_dask.simulate import PaperDesign, RetailDesign, load_truth, simulate


def exit_code(flags, out):
    with pytest.raises(SystemExit) as stop:
        main(["simulate", "--out", str(out), *flags.split()])
    return stop.value.code


@pytest.mark.parametrize(
    ("flags", "design"),
    [
        ("--customers 50 --constant --jump-share 0.5", RetailDesign(customers=50, constant=True, jump_share=0.5)),
        (
            "--customers 20 --launches 0.2 --withdrawals 0.1 --promotions 2 --habit 1 --leavers 0.3 --separable",
            RetailDesign(
                customers=20, launches=0.2, withdrawals=0.1, promotions=2, habit=1, leavers=0.3, separable=True
            ),
        ),
        ("--design paper --independent --pattern c2 --seed 7", PaperDesign(dependent=False, pattern="C2", seed=7)),
    ],
)
def test_flags_make_the_design_and_the_printed_path_holds_its_log(flags, design, tmp_path, capsys):
    assert exit_code(flags, tmp_path) == 0
    assert load_truth(tmp_path).design == design
    pd.testing.assert_frame_equal(pd.read_parquet(capsys.readouterr().out.strip()), simulate(design)[0])


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--independent", "--independent belongs to the paper"), ("--customers 0", "whole number")],
)
def test_bad_flags_exit_2_and_write_nothing(flags, message, tmp_path, capsys):
    assert exit_code(flags, tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("design", [PaperDesign, RetailDesign])
def test_help_states_each_default(design):
    helps = {option.name: option.help for option in command.params}
    for field in fields(design):
        if not isinstance(field.default, bool):
            stated = re.findall(r"[\w.]+", helps[field.name].partition("[default:")[2])
            assert str(field.default).removesuffix(".0") in stated
