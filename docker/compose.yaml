# Your meshes and the results are in docker/data, or in the folder that DATA names.
services:
  lodfenics:
    image: lodfenics
    build:
      context: ..
      dockerfile: ${DOCKERFILE:-Dockerfile}
    user: ${OWNER:-1000:1000}
    volumes:
      - ${DATA:-./data}:/data
    working_dir: /data
    shm_size: 1gb # MPI ranks talk through shared memory, of which Docker's default is too little.
    command: ["/opt/lodfenics/docker/run-demos.sh", "--quick"]
