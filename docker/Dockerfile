# From the checkout:
#   docker build -f docker/Dockerfile -t tgss-fem .
#   mkdir -p results
#   docker run --rm --shm-size=1g --user "$(id -u):$(id -g)" -v "$PWD/results:/app/results" tgss-fem

# Any Debian or Ubuntu.
ARG BASE_IMAGE=debian:trixie-slim
# Any image with /bin/micromamba. Only that file is used, and only during the build.
ARG MICROMAMBA_IMAGE=mambaorg/micromamba:2

FROM ${MICROMAMBA_IMAGE} AS micromamba
FROM ${BASE_IMAGE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --no-create-home --home-dir /tmp tgss \
    && install -d -m 1777 /app/results
WORKDIR /app

# The dependencies have their own layers, which a change to the source does not rebuild.
COPY environment.yml ./
COPY scripts/create_conda_env.sh scripts/
RUN --mount=type=bind,from=micromamba,source=/bin,target=/micromamba \
    export HOME=/tmp/build MAMBA_ROOT_PREFIX=/tmp/build/mamba \
    && bash scripts/create_conda_env.sh /micromamba/micromamba /opt/venv \
    && rm -rf /tmp/build

# Caches go under HOME, which must be writable whatever --user is given.
ENV PATH=/opt/venv/bin:$PATH HOME=/tmp

# If docker/wheelhouse holds wheels, pip takes them and stays off the network.
COPY pyproject.toml constraints.txt ./
RUN --mount=type=bind,source=docker/wheelhouse,target=/wheelhouse \
    if ls /wheelhouse/*.whl >/dev/null 2>&1; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheelhouse; fi \
    && python -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
print(*p["dependencies"], sep="\n")' >requirements.txt \
    && pip install --no-cache-dir -c constraints.txt -r requirements.txt \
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
