"""What the package promises: its names and a light import.

After a deliberate addition, ``python -m tests.test_public_api`` adds to ``public_api.txt``. No line is ever
taken out: a signature that gains an option is listed again, beneath the one that it must still honour.
"""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ipcsurv as ip
from tests.subjects import SUBJECTS, design_of, people

PACKAGE = Path(ip.__file__).parent
LISTING = Path(__file__).with_name("public_api.txt")
MODULES = [ip, ip.datasets, ip.exceptions, ip.r, ip.simulate, ip.variance]


def public_objects():
    for module in MODULES:
        for name in sorted(module.__all__):
            if callable(item := getattr(module, name)):
                yield f"{module.__name__}.{name}", item


def parameters(function):
    """Write a signature with its names and simple defaults, but no types."""
    simple = (type(None), bool, int, float, str, tuple)
    listed = [
        p.replace(
            annotation=p.empty,
            default=p.default if p.default is p.empty or isinstance(p.default, simple) else ...,
        )
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]
    return str(inspect.Signature(listed))


def listing():
    data, lines = people(), []
    design = design_of(data)
    fits = [subject.fit(data) for subject in SUBJECTS]
    made = {type(o): o for o in [design, design.replicate("jackknife"), *fits, fits[0].summary()]}
    for path, item in public_objects():
        if not inspect.isclass(item):
            lines.append(path + parameters(item))
        elif issubclass(item, Exception):
            lines.append(f"{path}: {', '.join(base.__name__ for base in item.__bases__)}")
        else:
            built_by_users = "constructor is private" not in " ".join(item.__doc__.split())
            built_by_users &= not inspect.isabstract(item) and item is not ip.variance.Engine
            lines.append(path + (parameters(item) if built_by_users else ""))
            names = {*dir(made.get(item, item)), *getattr(item, "__dataclass_fields__", ())}
            names -= set(inspect.signature(item).parameters) if hasattr(item, "get_params") else set()
            for name in sorted(name for name in names if not name.startswith("_")):
                member = getattr(item, name, None)
                lines.append(f"    .{name}{parameters(member) if inspect.isfunction(member) else ''}")
    return lines


def by_name(lines):
    """Group the lines of a listing under the dotted names that they describe."""
    groups, owner = {}, ""
    for line in lines:
        name = re.match(r"\s*([\w.]+)", line)[1]
        owner = owner if line.startswith(" ") else name
        groups.setdefault(owner + name * line.startswith(" "), []).append(line)
    return groups


def signature(line):
    return inspect.signature(eval(f"lambda {line[line.index('(') + 1 : -1]}: None", {"inf": float("inf")}))


def honours(new, old):
    """Say whether every call that the line ``old`` allows means the same under ``new``."""
    if new == old or "(" not in new or "(" not in old:
        return new == old
    now, before = signature(new).parameters, signature(old).parameters
    positional = [name for name, p in before.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    return (
        [name for name, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD][: len(positional)]
        == positional
        and all(name in now and p.default in (p.empty, now[name].default) for name, p in before.items())
        and all(
            p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
            for n, p in now.items()
            if n not in before
        )
    )


def test_the_public_names_and_parameters_are_as_listed():
    recorded, current = by_name(LISTING.read_text().splitlines()), by_name(listing())
    assert {name: lines[-1:] for name, lines in recorded.items()} == current
    assert not [old for lines in recorded.values() for old in lines if not honours(lines[-1], old)]


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        ("f(a, b=1, d=2, *, c=None, e=3)", True),
        ("f(a=None, b=1, c=None)", True),
        ("f(a, d=2, b=1, *, c=None)", False),
        ("f(a, *, b=1, c=None)", False),
        ("f(a, b=2, *, c=None)", False),
        ("f(a, b=1)", False),
        ("f(a, b=1, *, c=None, e)", False),
    ],
)
def test_a_signature_may_only_gain_options(new, kept):
    assert honours(new, "f(a, b=1, *, c=None)") is kept


def test_nothing_else_is_public():
    for module in MODULES:
        names = {n for n, item in vars(module).items() if n[0] != "_" and not inspect.ismodule(item)}
        assert names <= set(module.__all__)
    assert [path.name for path in PACKAGE.rglob("[!_]*.py")] == ["exceptions.py"]


def test_everything_public_has_a_docstring():
    for path, item in public_objects():
        assert item.__doc__, path
        for name, method in inspect.getmembers(item, inspect.isfunction):
            assert name.startswith("_") or inspect.getdoc(method), f"{path}.{name}"


def test_importing_and_fitting_load_no_heavy_library():
    script = """
import sys
import ipcsurv as ip
data = {"id": range(6), "wave": [1] * 6, "lost": [0, 1, 0, 0, 1, 0], "t": range(6), "x": [1, 3, 0, 2, 0, 1]}
dropout = ip.DropoutModel("lost ~ x", id="id", wave="wave").fit(data)
repr(ip.CoxPH("Surv(t) ~ x").fit(data, dropout=dropout).summary())
print(*{"statsmodels", "matplotlib", "sklearn", "dask", "polars"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr


def test_the_package_is_marked_as_typed():
    assert (PACKAGE / "py.typed").is_file()
    assert "ipcsurv = py.typed" in (LISTING.parent.parent / "setup.cfg").read_text()


@pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)
def test_an_estimator_shows_how_to_make_it_and_what_it_was_fitted_to(subject):
    model = subject.new()
    assert eval(repr(model), vars(ip)).get_params() == model.get_params()
    first, second = repr(subject.fit(people())).splitlines()
    assert first == repr(model)
    assert "120 rows" in second


def test_every_other_public_object_says_briefly_what_it_is():
    data, seen = people(), []

    class Spy:
        def covariance(self, statistic, sample):
            seen.extend([statistic, sample])
            return ip.variance.Robust().covariance(statistic, sample)

    fit, design = ip.CoxPH("Surv(time, event) ~ x", variance=Spy()).fit(data), design_of(data)
    engines = [getattr(ip.variance, name)() for name in ("Binder", "IPCAdjusted", "ModelBased", "Naive")]
    engines += [ip.variance.Robust(), ip.variance.Replicate("jackknife")]
    for engine in engines:
        assert dataclasses.asdict(eval(repr(engine), vars(ip.variance))) == dataclasses.asdict(engine)
    shown = [
        (design, "6 PSUs in 3 strata"),
        (design.replicate("jackknife"), "jackknife"),
        (fit.summary(), "Surv(time, event) ~ x"),
        (fit.wald_test("x = 0"), "p = "),
        (seen[0], "1 estimate"),
        (seen[1], "120 rows"),
        (ip.datasets.jobless_panel(), "spells"),
    ]
    for item, part in shown:
        assert part in repr(item)
        assert " at 0x" not in repr(item)
        assert len(repr(item)) < 1000
    for path, item in public_objects():
        if inspect.isclass(item) and item is not ip.variance.Engine:
            assert item.__repr__ is not object.__repr__, path


if __name__ == "__main__":
    recorded, current = by_name(LISTING.read_text().splitlines()), by_name(listing())
    merged = [
        line
        for name in current | recorded
        for line in dict.fromkeys(recorded.get(name, []) + current.get(name, []))
    ]
    LISTING.write_text("\n".join(merged) + "\n")


def test_help_explains_variance_and_df_in_place():
    for name in ip.__all__:
        item = getattr(ip, name)
        if callable(item) and {"variance", "conf_level", "df"} <= set(inspect.signature(item).parameters):
            text = inspect.getdoc(item)
            assert "\nvariance : " in text and "PSUs less its strata" in text, name
            assert "As in :class:`KaplanMeier`" not in text and "As in :class:`CoxPH`" not in text, name
