import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epifem import EpifemError
from epifem.expressions import derivative, evaluate, parse, require_known, substitute


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("E / 5", 2),
        ("lambda * gamma + I", 10),
        ("2^3 * 2", 16),
        ("-I**2", -16),
        ("1e-3 * 1E3 + .5", 1.5),
        ("3 < I <= 4", 1),
        ("(I > 1) & (E < 1)", 0),
        ("I > 1 and not E < 1", 1),
        ("E if I > 5 else gamma", 3),
        ("max(1, I, gamma) + clip(E, 0, 1)", 5),
        ("I / N0 * N0", 0),
        ("gamma / N0 * N0 * N0", 0),
        ("cos(pi)\n + 1", 0),
        ("µ + β", 3),
        (" + ".join(["I"] * 500), 2000),
    ],
)
def test_values(text, expected):
    names = {"E": 10, "lambda": 2, "gamma": 3, "I": 4, "N0": 0, "µ": 1, "β": 2}
    assert evaluate(parse(text), names) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("np.exp(x)", "only numbers"),
        ("x[0]", "only numbers"),
        ("'text'", "only numbers"),
        ("0,5 * x", "decimal point"),
        ("open(x)", "not a function"),
        ("expp(x)", "Did you mean 'exp'"),
        ("exp(x, y)", "takes 1 argument"),
        ("2 x", "write products"),
        ("", "check its brackets"),
        ("x > 1 & y < 2", "'and'"),
        ("x # - y", "comment"),
        ("x + " * 2000 + "1", "limit is 4,000"),
        ("exp(" * 60 + "x" + ")" * 60, "nested"),
        ("(" * 1000 + "x" + ")" * 1000, "nested"),
        ("9" * 400, "too large"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(EpifemError, match=cause):
        parse(text)


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(EpifemError, match=r"'betta' in the rate. Did you mean 'beta'"):
        require_known(parse("betta * S"), ["beta", "S"], "the rate")


def test_trees_survive_pickling_and_substitution():
    expr = parse("a * b / c")
    assert pickle.loads(pickle.dumps(expr)) == expr
    assert substitute(expr, {"a": parse("b"), "b": parse("a")}) == parse("b * a / c")


formulas = st.recursive(
    st.sampled_from(["x", "y", "1.0", "0.0", "2.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("({} / (2 + {}**2))".format, inner, inner)
        | st.builds("(2 + sin({}))**cos({})".format, inner, inner)
        | st.builds("log(1 + sqrt(1 + {}**2))".format, inner)
        | st.builds("{}(cos({}))".format, st.sampled_from(["exp", "tan", "tanh", "arctan", "-"]), inner)
    ),
    max_leaves=10,
)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(formulas)
def test_random_formulas_match_numpy_and_complex_step_derivatives(text):
    x, y = np.array([0.3, -1.1]), 0.7
    reference = eval(text, vars(np) | {"x": x + 1e-30j, "y": y})
    np.testing.assert_allclose(evaluate(parse(text), {"x": x, "y": y}), np.real(reference), 1e-9, 1e-9)
    slope = evaluate(derivative(parse(text), "x"), {"x": x, "y": y})
    np.testing.assert_allclose(slope, np.imag(reference) * 1e30, 1e-8, 1e-8)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.text("xy01e.,+-*/^%()<>=&|![]'_ ·²\\\0", max_size=12))
def test_any_text_parses_or_is_refused(text):
    try:
        expr = parse(text)
    except EpifemError as error:
        assert "Cannot read" in str(error)
    else:
        assert evaluate(expr, dict.fromkeys(expr.names, 1.0)).shape == ()
