# Sourced by the other shell scripts: makes .venv in the checkout, enters it, and installs "$1" there once.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -f .venv/bin/activate ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate
stamp=".venv/installed-$(printf %s "$1" | cat - pyproject.toml | cksum | cut -d' ' -f1)"
if [ ! -f "$stamp" ]; then
  echo "Installing into .venv; this happens once." >&2
  python -m pip install --quiet --disable-pip-version-check torch==2.13.0 --editable "$1"
  touch "$stamp"
fi
