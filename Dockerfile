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
USER 65532:65532
# The settings, the keys and the embedded store all live here.
WORKDIR /var/lib/ams
VOLUME /var/lib/ams
EXPOSE 10200 10201
ENTRYPOINT ["/ams"]
CMD ["serve"]
