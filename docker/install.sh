#!/bin/sh
# Usage: install.sh cpu|cuda SOURCE VENV. Installs the checkout SOURCE into a new environment VENV.
set -eu
flavour=$1 source=$2 venv=$3
case $flavour in
    cpu | cuda) ;;
    *) echo "install.sh: the flavour is cpu or cuda, not $flavour" >&2; exit 2 ;;
esac

python3 -m venv "$venv"
install() { "$venv/bin/pip" install --no-cache-dir --constraint "$source/constraints.txt" "$@"; }

if [ "$flavour" = cuda ]; then
    install "${source}[cuda]"
else
    install ${TORCH_INDEX_URL:+--index-url "$TORCH_INDEX_URL"} --no-deps torch
    install "$source"
fi
"$venv/bin/chirpwatch" --help >/dev/null
