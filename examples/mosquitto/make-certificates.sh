#!/bin/sh
# Makes a private CA, and certificates for a broker and its clients, in the current folder.
# Usage: sh make-certificates.sh [THE BROKER'S HOST NAMES AND IP ADDRESSES]
set -eu
umask 077
if [ -e ca.key ]; then
    echo "ca.key exists, and a new one would lock every client out" >&2
    exit 1
fi

names=DNS:localhost,IP:127.0.0.1
for host in "$@"; do
    case $host in
        *:*) names=$names,IP:$host ;;
        *[!0-9.]*) names=$names,DNS:$host ;;
        *) names=$names,IP:$host ;;
    esac
done

certificate() {
    name=$1
    shift
    openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
        -days 825 -subj "/CN=mmc-hil $name" -keyout "$name.key" -out "$name.pem" \
        -addext subjectKeyIdentifier=hash "$@"
}

certificate ca -addext basicConstraints=critical,CA:true -addext keyUsage=critical,keyCertSign
certificate broker -CA ca.pem -CAkey ca.key -addext authorityKeyIdentifier=keyid \
    -addext "subjectAltName=$names" -addext extendedKeyUsage=serverAuth
certificate client -CA ca.pem -CAkey ca.key -addext authorityKeyIdentifier=keyid \
    -addext extendedKeyUsage=clientAuth
chmod 644 ca.pem broker.pem client.pem
touch passwords

# Started by root, Mosquitto becomes the user mosquitto, or else nobody, before it reads its files.
if [ "$(id -u)" = 0 ]; then
    owner=mosquitto
    id "$owner" >/dev/null 2>&1 || owner=nobody
    chown "$owner" broker.key passwords access.acl
fi
