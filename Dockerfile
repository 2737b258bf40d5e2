FROM debian:trixie-slim

# DOLFINx compiles forms at run time, so the compiler and the Python headers stay in the image.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 lod \
    && install --directory --owner lod --group lod /opt/venv /opt/lodfenics /data

USER lod
ENV PATH=/opt/venv/bin:$PATH HOME=/home/lod
WORKDIR /opt/lodfenics

# The pinned packages come first, so that a change to the source does not fetch them again.
COPY --chown=lod:lod constraints.txt .
RUN python3 -m venv /opt/venv \
    && grep -v -E '^(ruff|mypy|librt|ast_serialize)' constraints.txt > /tmp/packages.txt \
    && pip install --no-cache-dir --requirement /tmp/packages.txt

COPY --chown=lod:lod . .
# Open caches let the image run under the host's user id, who then owns the results.
ENV NUMBA_CACHE_DIR=/home/lod/.cache/numba
RUN pip install --no-cache-dir --constraint constraints.txt --editable ".[dolfinx,netcdf,raster,test]" \
    && python -m lodfenics.warm_up \
    && chmod -R a+rwX /home/lod

CMD ["mpirun", "-n", "2", "python", "demos/quickstart.py"]
