"""What pyarrow's S3 file system cannot do."""

from typing import Any

COPY_LIMIT = 5 * 2**30  # of one CopyObject, by which pyarrow moves a file
PART = 2**28


def copy_in_parts(filesystem: Any, source: str, target: str) -> None:
    """Inside the store. The target appears whole or not at all."""
    import boto3
    from boto3.s3.transfer import TransferConfig
    from botocore.config import Config

    options = filesystem.__reduce__()[1][0]
    endpoint = options.get("endpoint_override") or None
    if endpoint and "://" not in endpoint:
        endpoint = f"{options.get('scheme') or 'https'}://{endpoint}"
    client = boto3.client(
        "s3",
        aws_access_key_id=options.get("access_key"),
        aws_secret_access_key=options.get("secret_key"),
        aws_session_token=options.get("session_token") or None,
        region_name=options.get("region") or None,
        endpoint_url=endpoint,
        verify=options.get("tls_ca_file_path") or None,
        config=Config(s3={"addressing_style": "path" if endpoint else "auto"}),
    )
    (bucket, key), (_, target_key) = (path.split("/", 1) for path in (source, target))
    parts = TransferConfig(multipart_threshold=1, multipart_chunksize=PART)
    try:
        client.copy({"Bucket": bucket, "Key": key}, bucket, target_key, Config=parts)
    except Exception as error:
        raise OSError(f"{target} could not be made: {error}") from error
