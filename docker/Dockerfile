# From the checkout:
#   docker build -f docker/Dockerfile -t tgss-fem .
#   mkdir -p results
#   docker run --rm --shm-size=1g --user "$(id -u):$(id -g)" -v "$PWD/results:/app/results" tgss-fem

# Any Debian or Ubuntu whose python3 is 3.12 or newer.
ARG BASE_IMAGE=debian:trixie-slim
FROM ${BASE_IMAGE}

# DOLFINx compiles its forms at run time.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv \
    && useradd --no-create-home --home-dir /tmp tgss \
    && install -d -m 1777 /app/results

# Caches go under HOME, which must be writable whatever --user is given.
ENV PATH=/opt/venv/bin:$PATH HOME=/tmp
WORKDIR /app

# The dependencies have their own layer, which a change to the source does not rebuild.
# If docker/wheelhouse holds wheels, pip takes them and stays off the network.
COPY pyproject.toml constraints.txt ./
RUN --mount=type=bind,source=docker/wheelhouse,target=/wheelhouse \
    if ls /wheelhouse/*.whl >/dev/null 2>&1; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheelhouse; fi \
    && python -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
print(*p["dependencies"], *p["optional-dependencies"]["standalone"], sep="\n")' >requirements.txt \
    && pip install --no-cache-dir -c constraints.txt -r requirements.txt setuptools \
    && rm requirements.txt

COPY README.md LICENSE ./
COPY tgss_fem tgss_fem
COPY scripts scripts
COPY meshes meshes
COPY examples examples
RUN pip install --no-cache-dir --no-index --no-build-isolation . \
    && rm -rf build tgss_fem tgss_fem.egg-info \
    && chmod -R a+rX .

USER tgss
CMD ["mpirun", "-n", "4", "python", "scripts/run_2d.py"]
