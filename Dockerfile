FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN deploy/image-root.sh /image

FROM scratch
COPY --from=build /image/files /
COPY --from=build --chown=65532:65532 /image/state /var/lib/iecdn
USER 65532:65532
HEALTHCHECK --interval=5s --start-period=10s CMD ["iecdn", "ready"]
EXPOSE 8080
ENTRYPOINT ["iecdn"]
CMD ["node"]
