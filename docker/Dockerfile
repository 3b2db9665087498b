# From the repository's root:
#   docker build -f docker/Dockerfile -t chirpwatch .
#   docker build -f docker/Dockerfile -t chirpwatch:cuda --build-arg FLAVOUR=cuda .
# The CUDA libraries come as wheels, so both images share a base and the host needs only a driver.
FROM python:3.11-slim-bookworm AS build
ARG FLAVOUR=cpu
# Set it to PyTorch's CPU-only index to leave several GB of CUDA libraries out of the CPU image.
ARG TORCH_INDEX_URL=
RUN apt-get update && apt-get install -y --no-install-recommends build-essential
COPY . /source
RUN /source/docker/install.sh "$FLAVOUR" /source /opt/chirpwatch

FROM python:3.11-slim-bookworm
COPY --from=build /opt/chirpwatch /opt/chirpwatch
COPY docker/chirpwatch.toml /etc/chirpwatch.toml
RUN useradd --uid 10001 --create-home --home-dir /data chirpwatch
ENV PATH=/opt/chirpwatch/bin:$PATH XDG_CACHE_HOME=/data/cache
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 9470
HEALTHCHECK --start-period=5m CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9470/healthz', timeout=5)"]
ENTRYPOINT ["chirpwatch"]
CMD ["run", "--config", "/etc/chirpwatch.toml"]
