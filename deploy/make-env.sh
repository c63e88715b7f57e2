#!/bin/sh
# Saves what compose.yaml needs in the file .env beside it. A value that is there stays.
# Usage: deploy/make-env.sh PUBLIC_URL
set -eu
case ${1:-} in
  http://?* | https://?*) ;;
  *) echo "usage: $0 PUBLIC_URL, the address that apps use, such as https://ams.example.com" >&2; exit 1 ;;
esac
file=$(dirname "$0")/.env
umask 077
touch "$file"
chmod 600 "$file"
[ -z "$(tail -c 1 "$file")" ] || echo >>"$file"

save() {
  if grep -Eq "^(export +)?$1 *=." "$file"; then echo "$1 stays as it is in $file" >&2; else echo "$1=$2" >>"$file"; fi
}
password=$(openssl rand -hex 16)
seal=$(openssl rand -hex 32)
save ISSUER "$1"
save POSTGRES_PASSWORD "$password"
save SEAL_SECRET "$seal"
