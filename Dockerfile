FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags='-s -w' -o /ams . && mkdir /empty

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /ams /ams
COPY --from=build --chown=65532:65532 /empty /var/lib/ams
# A new volume takes its owner from here. The compose file's nodes keep their data_dir in it.
COPY --from=build --chown=65532:65532 /empty /var/lib/ams-node
# A file, since variables would override the settings of someone who mounts their own.
COPY --chown=65532:65532 deploy/image.yaml /var/lib/ams/config.yaml
# Commands reach the service through here when data_dir is too long for a socket's path.
COPY --from=build --chown=65532:65532 /empty /tmp
USER 65532:65532
# The settings, the keys and the embedded store all live here.
WORKDIR /var/lib/ams
VOLUME /var/lib/ams
EXPOSE 10200 10201
ENTRYPOINT ["/ams"]
CMD ["serve"]
