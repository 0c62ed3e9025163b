#!/usr/bin/env bash
# Away from the checkout, each command runs or names the extra that it needs.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"${PYTHON:-python3}" -m venv user
export PATH="$scratch/user/bin:$PATH" XDG_CACHE_HOME="$scratch/cache"
printf 'a b\nb c\n' > a.txt

needs() {
    if jaxja "${@:2}" 2> said; then exit 1; fi
    grep "\"$1\" extra" said
}

pip wheel --quiet --no-deps "$root"
wheel=$(echo jaxja-*.whl)
pip install --quiet "$wheel"
jaxja demo
printf 'a,1,2,2\nb,1,2,3\nc,4,4,7\n' > spaces.csv
jaxja gromov spaces.csv --top 1 --out near
needs graphs graphs match a.txt a.txt
needs shapes match a.ply b.ply
needs shapes landmarks b.ply --template a.ply a.fcsv --out marked

pip install --quiet "$wheel[graphs]"
jaxja graphs match a.txt a.txt --plot a.png
printf 'CCO ethanol\nCCN ethylamine\n' > two.smi
needs molecules graphs distance two.smi

pip install --quiet "$wheel[molecules]"
jaxja graphs distance two.smi --plot two.png
jaxja graphs search CCO two.smi --top 1

pip uninstall --quiet --yes jaxja networkx
pip install --quiet "jaxja[shapes] @ git+file://localhost$root"
jaxja demo --out demo
marks=(landmarks demo/meshes/four-cusp-2.ply --quick
    --template demo/meshes/four-cusp-1.ply demo/marks/four-cusp-1.mrk.json)
jaxja "${marks[@]}" --out marked
needs cluster "${marks[@]}" --out other --scheduler tcp://127.0.0.1:8786

pip install --quiet "$wheel[cluster]"
python -c "import distributed, optax"
