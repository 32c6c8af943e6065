"""Time ParametricPH against flexsurv and rstpm2 on simulated data: ``python -m tests.bench.parametric_ph``.

``RSCRIPT`` may name an Rscript that has both packages. Both sides count CPU time, from the formula to the
covariance matrix. A rival is stopped after LIMIT seconds.
"""

import ipcsurv as ip
from tests.bench.parametric import RESULTS, RIGHT, simulate, time_ours, time_r

N, LIMIT = 100_000, 8
SETUP = f"""suppressMessages({{library(flexsurv); library(rstpm2)}})
limited <- function(fit) {{
  begin <- sum(proc.time()[1:2])
  setTimeLimit(cpu = {LIMIT})
  tryCatch(fit, error = function(e) if (sum(proc.time()[1:2]) - begin < {LIMIT}) stop(e))
  setTimeLimit()
}}"""
EXACT, OURS = f"Surv(time, event) ~ {RIGHT}", f"Interval(left, right) ~ {RIGHT}"
THEIRS = f"Surv(left, right, type = 'interval2') ~ {RIGHT}"
CASES = {
    "Weibull": (
        ip.ParametricPH(EXACT),
        f"flexsurvreg({EXACT}, data = d, dist = 'weibullPH')",
        f"stpm2({EXACT}, data = d, df = 1)",
    ),
    "Gompertz": (
        ip.ParametricPH(EXACT, baseline="gompertz"),
        f"flexsurvreg({EXACT}, data = d, dist = 'gompertz')",
        None,
    ),
    "Spline": (
        ip.ParametricPH(EXACT, baseline="spline"),
        f"flexsurvspline({EXACT}, data = d, k = 2)",
        f"stpm2({EXACT}, data = d, df = 3)",
    ),
    # On these intervals flexsurv's spline and rstpm2 stop with errors.
    "Weibull, in intervals": (
        ip.ParametricPH(OURS),
        f"flexsurvreg({THEIRS}, data = d, dist = 'weibullPH')",
        None,
    ),
    "Weibull, a third ongoing": (ip.ParametricPH(EXACT, ongoing="third"), None, None),
}


def main():
    data, large = simulate(N), simulate(10 * N)
    calls = [call for _, *rivals in CASES.values() for call in rivals if call]
    theirs = dict(zip(calls, time_r([f"limited({call})" for call in calls], data, 1, SETUP), strict=True))
    data, large = (table.assign(third=table.index % 3 == 0) for table in (data, large))
    rows = [
        (
            "Baseline",
            "ipcsurv (s)",
            "flexsurv (s)",
            "rstpm2 (s)",
            "Faster rival / ipcsurv",
            "A million rows (s)",
        )
    ]
    for name, (model, *rivals) in CASES.items():
        ours, seconds = time_ours(model, data, 3), [theirs.get(call) for call in rivals]
        shown = ["" if s is None else f"over {LIMIT}" if s >= LIMIT else f"{s:.2g}" for s in seconds]
        best = min((s for s in seconds if s is not None), default=None)
        ratio = "" if best is None else "over " * (best >= LIMIT) + f"{min(best, LIMIT) / ours:.0f}"
        rows.append((f'"{name}"', f"{ours:.2g}", *shown, ratio, f"{time_ours(model, large, 1):.2g}"))
    text = ".. csv-table::\n   :header-rows: 1\n\n" + "".join(f"   {', '.join(row)}\n" for row in rows)
    RESULTS.with_name("bench_parametric_ph.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
