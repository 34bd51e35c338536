import pickle

import pytest
from scipy import stats

import epifem as ef
from epifem.model.roles import roles


def test_copies_leave_the_original_alone(sir):
    changed = sir.with_parameters({"gamma": 0.2}, beta=0.5).replace(noise=ef.Wiener("I", 0.1))
    assert (changed.parameters, sir.parameters) == ({"beta": 0.5, "gamma": 0.2}, {"beta": 0.3, "gamma": 0.1})
    assert pickle.loads(pickle.dumps(changed)) == changed != sir
    with pytest.raises(ef.EpifemError, match="with_parameters"):
        sir.parameters["beta"] = 1


def test_printing(sir):
    model = sir.replace(definitions={"rare": "I < 1"}, noise=[ef.Jumps("I", 1, stats.expon(scale=0.1))])
    assert "infection = S -> I: beta * S * I / N" in repr(model)
    assert "size=expon(scale=0.1)" in repr(model)
    assert "I &lt; 1" in model._repr_html_()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda sir: sir.with_parameters(betta=1), "Did you mean 'beta'"),
        (lambda sir: sir.replace(flow={}), "Did you mean 'flows'"),
        (lambda sir: sir.replace(flows={"f": "S -> J: 1"}), "Unknown compartment 'J' in the flow 'f'"),
        (lambda sir: sir.replace(flows={"f": "S to I"}), "source -> target: rate"),
        (lambda sir: sir.replace(flows={"f": "S -> S: 1"}), "moves nobody"),
        (lambda sir: sir.replace(flows={"I": "S -> I: 1"}), "called 'I'"),
        (lambda sir: sir.replace(flows={"time": "S -> I: 1"}), "called 'time'"),
        (lambda sir: sir.replace(parameters={"S": 1}), "both a compartment and a parameter"),
        (lambda sir: sir.replace(parameters={"pi": 0.1}), "Rename the parameter"),
        (lambda sir: sir.replace(diffusion={"I": -1}), "negative"),
        (lambda sir: sir.replace(noise=[ef.Wiener("infektion", 1)]), "Did you mean 'infection'"),
        (lambda sir: sir.replace(noise=[ef.Demographic]), "takes a list of"),
        (lambda sir: sir.replace(interventions=[ef.Change("bta", 1, value=0)]), "Did you mean 'beta'"),
        (lambda sir: ef.Wiener(["S", "I"], [0.1]), "1 values for the 2 targets"),
        (lambda sir: ef.Wiener("I", 1, length=1, spectrum=[1]), "not both"),
        (lambda sir: ef.Jumps("I", 1, -1), "greater than -1"),
        (lambda sir: ef.Jumps("I", 1, stats.norm(0, 0.1)), "greater than -1"),
        (lambda sir: ef.Jumps("I", 1, stats.gamma), "missing or invalid parameters"),
        (lambda sir: ef.Hawkes(1, 2, 2), "smaller than decay"),
        (lambda sir: ef.Series([1, 0], [1, 2]), "must rise"),
        (lambda sir: ef.Switching([1, 2], [[0.9, 0.1], [0.2, 0.8]]), "not probabilities"),
        (lambda sir: ef.Transfer("S", "R", 1, fraction=60), "between 0 and 1"),
    ],
)
def test_refusals(sir, make, message):
    with pytest.raises(ef.EpifemError, match=message):
        make(sir)


@pytest.mark.parametrize(
    ("flows", "infected", "infections"),
    [
        (
            ["S -> E: S * I / N", "E -> I: E", "I -> R: I", "R -> S: R", "-> S: N", "S -> R: 0.1 * N"],
            "EI",
            [0],
        ),
        (["S -> I: (0.01 + I) * S", "I -> S: I"], "I", [0]),
        (["S -> I: S * W / (1 + W)", "-> W: I", "W -> : W", "I -> R: I"], "IW", [0]),
        (["S -> I: S * W / N", "V -> W: V * I / N", "I -> S: I"], "IW", [0, 1]),
        (["S -> R: S"], "", []),
    ],
)
def test_roles_are_read_from_the_flows(flows, infected, infections):
    found = roles(ef.Model(list("SEIRVW"), {str(k): flow for k, flow in enumerate(flows)}))
    assert found.infected == tuple(infected)
    assert found.infections == tuple(map(str, infections))
