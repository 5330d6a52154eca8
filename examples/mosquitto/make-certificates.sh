#!/bin/sh
# Makes a private CA, and certificates for a broker and its clients, in the current folder.
# Usage: sh make-certificates.sh [THE BROKER'S HOST NAME]
set -eu
umask 077
if [ -e ca.key ]; then
    echo "ca.key exists, and a new one would lock every client out" >&2
    exit 1
fi

certificate() {
    name=$1
    shift
    openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
        -days 825 -subj "/CN=mmc-hil $name" -keyout "$name.key" -out "$name.pem" \
        -addext subjectKeyIdentifier=hash "$@"
}

certificate ca -addext basicConstraints=critical,CA:true -addext keyUsage=critical,keyCertSign
certificate broker -CA ca.pem -CAkey ca.key -addext authorityKeyIdentifier=keyid \
    -addext "subjectAltName=DNS:${1:-localhost},IP:127.0.0.1" -addext extendedKeyUsage=serverAuth
certificate client -CA ca.pem -CAkey ca.key -addext authorityKeyIdentifier=keyid \
    -addext extendedKeyUsage=clientAuth
