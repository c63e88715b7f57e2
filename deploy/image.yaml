# The image's config.yaml, which only a new, empty volume gets. Your own file replaces all of it.
# It speaks plain HTTP to whoever can reach the container: publish the port on loopback, behind a
# proxy with TLS. With a certificate of its own, set AMS_ALLOW_PLAINTEXT=false.
listen: 0.0.0.0:10200
allow_plaintext: true
