"""Object stores such as S3: their credentials, and reading and writing them through fsspec."""
