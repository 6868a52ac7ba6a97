"""Tables as people keep them, in pandas, polars and Arrow."""

import datetime
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from estimator_data import X, y
from helpers import close
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from nhtp_jax.estimators import SparseClassifier, SparseCox, SparsePCA, SparseRegressor

CLINICS, DIETS = np.resize(["west", "east", "north"], 60), np.resize(["vegan", "any"], 60)
COLUMNS = {"age": X[:, 0], "clinic": CLINICS, "dose": X[:, 1], "diet": DIETS, "pulse": X[:, 2]}
TARGET = 2 * X[:, 1] + 5 * (CLINICS == "west") - 3 * (CLINICS == "north") + 0.3 * X[:, 9]
DUMMIES = np.c_[CLINICS == "north", CLINICS == "west", X[:, 1]]
TABLE = pd.DataFrame(COLUMNS)
LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}
each_library = pytest.mark.parametrize("make", LIBRARIES.values(), ids=LIBRARIES)


def model(sparsity=2, **parameters):
    return SparseRegressor(sparsity, **parameters)


@each_library
def test_a_factor_enters_whole_and_counts_as_one(make):
    fitted, theirs = model().fit(make(COLUMNS), TARGET), LinearRegression().fit(DUMMIES, TARGET)
    assert fitted.coef_names_.tolist() == ["age", "clinic[north]", "clinic[west]", "dose", "diet[vegan]", "pulse"]
    assert fitted.support_.tolist() == [False, True, True, False, False] and fitted.n_features_in_ == 5
    close(fitted.coef_, [0, *theirs.coef_, 0, 0])
    for other in LIBRARIES.values():  # a few rows lack some levels
        some = other({name: values[:2] for name, values in COLUMNS.items()})
        close(pickle.loads(pickle.dumps(fitted)).predict(some), theirs.predict(DUMMIES[:2]))
    assert fitted.transform(make(COLUMNS)).equals(make({name: COLUMNS[name] for name in ("clinic", "dose")}))
    assert fitted.get_feature_names_out().tolist() == ["clinic", "dose"]


@pytest.mark.parametrize(
    ("clinic", "names"),
    [
        (pd.Categorical(CLINICS, ["west", "south", "north", "east"]), ["north", "east"]),
        (pl.Series(CLINICS, dtype=pl.Enum(["west", "south", "north", "east"])), ["north", "east"]),
        (pl.Series(CLINICS, dtype=pl.Categorical), ["north", "west"]),
        (pa.array(CLINICS).dictionary_encode(), ["north", "west"]),
        (pd.Categorical(np.resize([30, 5, 100], 60)), ["30", "100"]),
        (pd.cut(np.resize([3, 1, 2], 60), [0, 1, 2, 3]), ["(1, 2]", "(2, 3]"]),
        (np.resize(["west", "east", "north", " west", "east ", "north"], 60), ["north", "west"]),
    ],
    ids=["declared", "enum", "polars", "arrow", "integers", "intervals", "spaces"],
)
def test_levels_keep_a_declared_order_and_are_otherwise_sorted(clinic, names):
    make = pl.DataFrame if isinstance(clinic, pl.Series) else pa.table if isinstance(clinic, pa.Array) else pd.DataFrame
    table = make(COLUMNS | {"clinic": clinic})
    fitted = model().fit(table, TARGET)
    assert fitted.coef_names_[1:3].tolist() == [f"clinic[{name}]" for name in names]
    close(fitted.predict(table), LinearRegression().fit(DUMMIES, TARGET).predict(DUMMIES))


def test_parameters_and_attributes_speak_of_columns():
    table = TABLE.rename(columns={"diet": "clinic_before"}).assign(site="only")
    assert model(1, always_select="clinic").fit(table, TARGET).get_support(indices=True).tolist() == [1, 2]
    assert model().fit(table, TARGET).get_support(indices=True).tolist() == [1, 2]
    assert model(bounds={"clinic": (-1, 1)}).fit(table, TARGET).coef_[1:3].tolist() == [-1, 1]
    by_name = pd.Series({"pulse": 0, "dose": 1, "clinic": 0, "age": 2})
    for groups in (by_name, dict(by_name), [2, 0, 1, -1, 0, -1]):
        assert model(groups=groups).fit(table, TARGET).get_support(indices=True).tolist() == [1, 2, 4]


@pytest.mark.slow
def test_factors_in_cross_validation_proofs_and_pipelines():
    fitted = model("auto", exact=True, scoring="r2").fit(TABLE, TARGET)
    assert fitted.selection_frequency_[[1, 2]].tolist() == [1, 1] and len(fitted.selection_frequency_) == 5
    assert fitted.runners_up_.supports.shape[1] == 5 and fitted.path_.coefficients.shape[1] == 6
    for table in (TABLE, pl.DataFrame(COLUMNS)):
        assert cross_val_score(make_pipeline(model(3), model()), table, TARGET, cv=3).min() > 0.98
    whole = pl.DataFrame({"count": np.arange(60), "dose": X[:, 1]})
    assert model().set_output(transform="polars").fit(whole, TARGET).transform(whole).equals(whole)


@each_library
def test_numbers_in_text_stay_numbers(make):
    written = make(COLUMNS | {"dose": [f" {value!r}" for value in X[:, 1].tolist()]})
    close(model().fit(written, TARGET).coef_, model().fit(TABLE, TARGET).coef_)


def with_one(values, odd):
    return [odd if row == 7 else value for row, value in enumerate(np.asarray(values).tolist())]


DAYS = [datetime.date(2024, 1, 1 + row % 9) for row in range(60)]
FAULTS = {
    "a gap in floats": (with_one(X[:, 1], None), "missing value.* row 7"),
    "a gap in integers": (with_one(range(60), None), "missing value.* row 7"),
    "a gap in flags": (with_one(X[:, 1] > 0, None), "missing value.* row 7"),
    "a gap in text": (with_one(CLINICS, None), "missing value.* row 7"),
    "a blank": (with_one(CLINICS, " "), "row 7, which marks a missing value"),
    "infinity": (with_one(X[:, 1], np.inf), "infinite.* row 7"),
    "a word among numbers": (with_one(np.resize(["1", "2"], 60), "unknown"), "'unknown' in row 7, but is numbers"),
    "decimal commas": (np.resize(["0,5", "1,5", "2"], 60), "decimal commas"),
    "percentages": (np.resize(["5%", "10%"], 60), "number written as text"),
    "identifiers": ([f"P{row}" for row in range(60)], "nearly one for every row"),
    "dates": (DAYS, "dates"),
    "dates with a gap": (with_one(DAYS, None), "dates"),
    "dates as text": ([str(day) for day in DAYS], "dates"),
    "durations": ([day - DAYS[0] for day in DAYS], "durations"),
}


@pytest.mark.parametrize(
    "make",
    [
        *LIBRARIES.values(),
        lambda columns: pd.DataFrame(columns).convert_dtypes(),
        lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    ],
    ids=[*LIBRARIES, "nullable", "pandas on arrow"],
)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_column_is_named_with_its_fault(make, fault):
    values, message = FAULTS[fault]
    with pytest.raises(ValueError, match=rf"(?s)(?=.*column 'visit' of X)(?=.*{message})"):
        model().fit(make(COLUMNS | {"visit": values}), TARGET)


@each_library
def test_predict_refuses_what_fit_did_not_see(make):
    fitted = model().fit(TABLE, TARGET)
    with pytest.raises(ValueError, match="column 'clinic' of X has 'south' in row 7"):
        fitted.predict(make(COLUMNS | {"clinic": with_one(CLINICS, "south")}))
    for values in (DAYS, CLINICS, with_one(X[:, 1], None)):
        with pytest.raises(ValueError, match="column 'dose' of X"):
            fitted.predict(make(COLUMNS | {"dose": values}))
    with pytest.raises(ValueError, match="must be a table"):
        fitted.predict(X[:, :5])
    with pytest.raises(ValueError, match="column 'clinic' of X"):
        SparsePCA(2).fit(make(COLUMNS))


@pytest.mark.parametrize("argument", ["y", "sample_weight", "groups", "offset"])
def test_a_gap_or_a_date_in_another_argument_is_named(argument):
    gappy = with_one(range(1, 61), None)
    gaps = [gappy, pd.Series(gappy, dtype="Int64"), pl.Series(gappy), pa.chunked_array([gappy]), pa.array(gappy)]
    for values in [*gaps, np.ma.masked_equal(range(60), 7)]:
        with pytest.raises(ValueError, match=rf"{argument} has a missing value.* row 7"):
            model().fit(TABLE, **{"y": TARGET, argument: values})
    if argument != "groups":
        with pytest.raises(ValueError, match=f"{argument} holds dates"):
            model().fit(TABLE, **{"y": TARGET, argument: np.array(with_one(DAYS, None), "datetime64[D]")})


def test_durations_need_a_unit():
    days, event = np.arange(1, 61).astype("timedelta64[D]"), np.arange(60) % 4 > 0
    records = np.rec.fromarrays([event, days], names=["event", "time"])
    for outcomes in (records, *(make({"time": days.astype("m8[ms]"), "event": event}) for make in LIBRARIES.values())):
        with pytest.raises(ValueError, match=r"'time' of y holds dates or durations.* unit"):
            SparseCox(1).fit(X, outcomes)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv], ids=["pandas", "polars"])
def test_saved_files(read):
    is_pandas, text = read is pd.read_csv, TABLE.assign(y=TARGET).to_csv(index=False)

    def fit(text, **keywords):
        table = read(io.StringIO(text), **keywords)
        return model().fit(table[list(COLUMNS)], table["y"]).coef_

    expected, commas = model().fit(TABLE, TARGET).coef_, text.replace(",", ";").replace(".", ",")
    semicolons = {"sep" if is_pandas else "separator": ";"}
    close(fit(text), expected)
    close(fit(commas, **semicolons, **({"decimal": ","} if is_pandas else {"decimal_comma": True})), expected)
    with pytest.raises(ValueError, match=r"column 'age' of X .* decimal commas"):
        fit(commas, **semicolons)
    with pytest.raises(ValueError, match=r"column '\w+' of X has a missing value \(NaN\) in row 60"):
        fit(text + ",,,,,\n")
    for gap in ("", "NA"):
        with pytest.raises(ValueError, match=r"column 'clinic' of X .*missing value"):
            fit(text.replace("north", gap, 1))


def test_ambiguous_columns_and_rows_are_refused():
    numbered = pd.DataFrame(X[:, :7], columns=range(1, 8))
    for parameters in ({"always_select": [5]}, {"bounds": {5: (0, 1)}}):
        with pytest.raises(ValueError, match="5 is ambiguous"):
            model(**parameters).fit(numbered, y)
    assert model(0, always_select=[5]).fit(pd.DataFrame(X[:, :7]), y).get_support(indices=True).tolist() == [5]
    fitted, reversed_ = model().fit(TABLE, TARGET), pd.Series(np.abs(TARGET))[::-1]
    for argument in ("y", "sample_weight", "groups", "offset"):
        with pytest.raises(ValueError, match=f"index of {argument} is that of X in another order"):
            model().fit(TABLE, **{"y": TARGET, argument: reversed_})
    with pytest.raises(ValueError, match="another order"):
        fitted.score(TABLE, reversed_)
    close(model().fit(TABLE, pd.Series(TARGET, range(100, 160))).coef_, fitted.coef_)


@pytest.mark.parametrize(("dtype", "kind"), [("boolean", "b"), ("Int64", "i"), ("int64[pyarrow]", "i")])
def test_nullable_labels_keep_their_type(dtype, kind):
    labels = pd.Series((y > 4).astype(int)).astype(dtype)
    fitted = SparseClassifier(3).fit(X, labels)
    assert fitted.predict(X).dtype.kind == kind and fitted.score(X, labels) > 0.9


@pytest.mark.slow
def test_an_ordinal_target_needs_an_order_and_keeps_it():
    order, grades = ["low", "medium", "high"], np.digitize(y + X[:, 0], [3, 5])
    words, ordinal = np.array(order)[grades], lambda *size, **more: SparseClassifier(*size, loss="ordinal", **more)
    by_number = ordinal(3).fit(X, grades)
    declared = pd.Categorical(words, ["none", *order], ordered=True)
    for target in (declared, pd.Series(declared), pl.Series(words, dtype=pl.Enum(order)), pa.array(declared)):
        fitted = ordinal(3).fit(X, target)
        assert fitted.classes_.tolist() == order and (fitted.predict(X) == np.array(order)[by_number.predict(X)]).all()
        close(fitted.predict_proba(X), by_number.predict_proba(X))
    for target in (words, pd.Categorical(words), pl.Series(words, dtype=pl.Categorical)):
        with pytest.raises(ValueError, match="needs to know the order"):
            ordinal(3).fit(X, target)
    scored = lambda scoring: ordinal([3], scoring=scoring, cv=KFold(2), alpha=0.1).fit(X, declared).path_.scores
    close(scored("neg_log_loss"), scored(None))
    close(scored(lambda model, X, y: -log_loss(y, model.predict_proba(X))), scored(None))


@pytest.mark.parametrize("parameters", [{"groups": [0, 0, 0, 1, 2]}, {"always_select": [0, 1, 2]}])
def test_a_dummy_for_every_level_gets_the_least_norm(parameters):
    for rng in map(np.random.default_rng, range(20)):
        A = np.c_[np.eye(3)[rng.permutation(np.arange(201) % 3)], rng.standard_normal((201, 2))]
        b = A[:, :4] @ [1, 3, -2, 2] + rng.standard_normal(201)
        fitted = model("bic", **parameters).fit(A, b)
        np.testing.assert_allclose(
            fitted.coef_[fitted.support_], LinearRegression().fit(fitted.transform(A), b).coef_, atol=1e-6
        )


@pytest.mark.slow
def test_a_level_with_only_zero_counts_is_named():
    counts = np.random.default_rng(0).poisson(3, 60) * (np.asarray(CLINICS) != "west")
    with pytest.warns(ConvergenceWarning, match=r"separation: \['clinic\[west\]'\]"):
        model(loss="poisson").fit(TABLE, counts)
