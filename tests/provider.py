"""Each provider's own client, so that tests can check a bucket without the code under test.

Run it under `.ci/emulators`, which sets the endpoints.
"""

import argparse
import hashlib
import ipaddress
import json
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

CONTENT_TYPE = "application/x-scope-test"
METADATA = {"origin": "provider"}
TAGS = {"team": "data lake", "keep": "yes"}


def variable(name: str) -> str:
    return os.environ.get(name) or sys.exit(f"{name} is not set: use .ci/emulators")


def endpoint(name: str) -> str:
    url = variable(name)
    try:
        parts = urlsplit(url)
        # Clients disagree on where the host starts when there is a user name.
        local = "@" not in url and ipaddress.ip_address(parts.hostname or "").is_loopback
    except ValueError:
        local = False
    if not local:
        sys.exit(f"{name} must be a URL with a loopback IP address")
    return url


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class S3:
    def __init__(self, bucket: str) -> None:
        url = endpoint("SCOPE_TEST_S3_ENDPOINT")
        # Imported late because each SDK takes a while to load.
        import boto3
        from botocore.config import Config

        self.bucket = bucket
        self.client = boto3.client(
            "s3",
            endpoint_url=url,
            region_name="us-east-1",
            aws_access_key_id="testing",
            aws_secret_access_key="testing",
            config=Config(signature_version="s3v4", s3={"addressing_style": "path"}),
        )

    def create(self) -> None:
        self.client.create_bucket(Bucket=self.bucket)

    def put(self, key: str, data: bytes, storage_class: str | None) -> None:
        self.client.put_object(
            Bucket=self.bucket,
            Key=key,
            Body=data,
            ContentType=CONTENT_TYPE,
            Metadata=METADATA,
            Tagging=urlencode(TAGS),
            StorageClass=storage_class or "STANDARD",
        )

    def describe(self, prefix: str) -> Iterator[dict[str, Any]]:
        paginator = self.client.get_paginator("list_objects_v2")
        for page in paginator.paginate(Bucket=self.bucket, Prefix=prefix):
            for entry in page.get("Contents", []):
                name = {"Bucket": self.bucket, "Key": entry["Key"]}
                head = self.client.head_object(**name)
                tags = digest = None
                # moto, unlike S3, also refuses to show the tags of an archived object.
                with suppress(self.client.exceptions.InvalidObjectState):
                    tag_set = self.client.get_object_tagging(**name)["TagSet"]
                    tags = {tag["Key"]: tag["Value"] for tag in tag_set}
                    digest = sha256(self.client.get_object(**name)["Body"].read())
                yield {
                    "key": entry["Key"],
                    "class": head.get("StorageClass", "STANDARD"),
                    "size": entry["Size"],
                    "sha256": digest,
                    "content_type": head.get("ContentType"),
                    "metadata": head["Metadata"],
                    "tags": tags,
                }


class Azure:
    def __init__(self, container: str) -> None:
        url = endpoint("SCOPE_TEST_AZURE_ENDPOINT")
        from azure.storage.blob import BlobServiceClient

        credential = {
            "account_name": urlsplit(url).path.strip("/"),
            "account_key": variable("SCOPE_TEST_AZURE_KEY"),
        }
        self.client = BlobServiceClient(url, credential).get_container_client(container)

    def create(self) -> None:
        self.client.create_container()

    def put(self, key: str, data: bytes, tier: str | None) -> None:
        from azure.storage.blob import ContentSettings, StandardBlobTier

        self.client.upload_blob(
            key,
            data,
            overwrite=True,
            content_settings=ContentSettings(content_type=CONTENT_TYPE),
            metadata=METADATA,
            tags=TAGS,
            standard_blob_tier=StandardBlobTier(tier) if tier else None,
        )

    def describe(self, prefix: str) -> Iterator[dict[str, Any]]:
        for entry in self.client.list_blobs(name_starts_with=prefix):
            blob = self.client.get_blob_client(entry.name)
            properties = blob.get_blob_properties()
            archived = properties.blob_tier == "Archive"
            yield {
                "key": entry.name,
                "class": properties.blob_tier,
                "size": properties.size,
                "sha256": None if archived else sha256(blob.download_blob().readall()),
                "content_type": properties.content_settings.content_type,
                "metadata": properties.metadata,
                "tags": blob.get_blob_tags(),
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("provider", choices=["s3", "azure"])
    commands = parser.add_subparsers(dest="command", required=True)
    create = commands.add_parser("create", help="create a bucket or container")
    put = commands.add_parser("put", help="upload with content type, metadata and tags")
    describe = commands.add_parser("describe", help="print a JSON array of the objects")
    for command in (create, put, describe):
        command.add_argument("bucket")
    put.add_argument("key")
    put.add_argument("file", type=Path)
    put.add_argument("storage_class", nargs="?", metavar="class")
    describe.add_argument("prefix")
    args = parser.parse_args()

    # Neither a proxy nor the user's AWS profile may take a request off this machine.
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ["AWS_CONFIG_FILE"] = os.devnull
    os.environ["AWS_SHARED_CREDENTIALS_FILE"] = os.devnull
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

    client = S3(args.bucket) if args.provider == "s3" else Azure(args.bucket)
    if args.command == "create":
        client.create()
    elif args.command == "put":
        client.put(args.key, args.file.read_bytes(), args.storage_class)
    else:
        print(json.dumps(list(client.describe(args.prefix)), indent=2))


if __name__ == "__main__":
    main()
