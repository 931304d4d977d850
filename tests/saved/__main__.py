import json

import eqsolve as eq
from eqsolve.estimation.storage.versions import VERSION
from tests.saved import DEMAND, FOLDER, MATCHING, matches, purchases

folder = FOLDER / f"version{VERSION}"
folder.mkdir()
fit = eq.fit(MATCHING, matches())
results = {"matching": fit, "demand": eq.fit(DEMAND, purchases())}
results |= {"fits": eq.fit_each(MATCHING, matches()), "bootstrap": fit.bootstrap(8)}
for name, result in results.items():
    result.save(folder / f"{name}.eqsolve")
values = {k: [r.params.to_numpy().tolist(), r.se.to_numpy().tolist()] for k, r in results.items()}
(folder / "values.json").write_text(json.dumps(values) + "\n")
eq.fit(MATCHING, matches(), method=eq.Nested(max_steps=2), checkpoint=folder / "checkpoint.eqsolve")
