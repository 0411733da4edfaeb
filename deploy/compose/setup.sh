#!/bin/sh
# Makes the passwords and a self-signed certificate for the Compose files. It keeps whatever exists.
# Usage: setup.sh [HOST_NAME]
set -eu
cd "$(dirname "$0")"
host=${1:-localhost}

# The directory keeps other users out. Its files are mounted one by one, for the containers' own users to read.
umask 077
mkdir -p secrets

if [ ! -e .env ]; then
  # NATS would read a password that starts with a digit as a number.
  passwords=$(for name in WAYPOST_ADMIN_TOKEN NATS_PASSWORD GRAFANA_PASSWORD; do
    random=$(openssl rand -hex 24)
    echo "$name=w$random"
  done)
  echo "$passwords" >.env
fi
sed -n 's/^WAYPOST_ADMIN_TOKEN=//p' .env >secrets/admin_token

if [ ! -e secrets/site.pem ]; then
  openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj "/CN=$host" -addext "subjectAltName=DNS:$host" \
    -keyout secrets/site.key -out secrets/site.crt 2>secrets/openssl.log || { cat secrets/openssl.log >&2; exit 1; }
  cat secrets/site.crt secrets/site.key >secrets/site.pem
  rm secrets/site.key secrets/openssl.log
  echo "Made a self-signed certificate for $host. For a real one, put its chain and key in $PWD/secrets/site.pem."
fi
chmod 644 secrets/*
echo "The passwords are in $PWD/.env."
