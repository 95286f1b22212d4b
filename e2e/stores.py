"""The two kinds of `--object-store`, each new and empty, as a test sees them from outside."""

import uuid
from pathlib import Path

import boto3
from botocore.config import Config

from s3_server import ACCESS_KEY, BUCKET, REGION, SECRET_KEY, S3Server


class Bucket:
    """A prefix of the server's bucket: SeaweedFS sets aside whole volumes for each bucket."""

    def __init__(self, server: S3Server) -> None:
        self.server = server
        self.prefix = f"{uuid.uuid4().hex}/store/"
        self.url = f"s3://{BUCKET}/{self.prefix.rstrip('/')}"
        self.env = server.env
        self.client = boto3.Session(ACCESS_KEY, SECRET_KEY, region_name=REGION).client(
            "s3", endpoint_url=server.env["AWS_ENDPOINT"], config=Config(proxies={})
        )

    def objects(self) -> dict[str, int]:
        """Each object's size, by its key below the prefix."""
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=self.prefix)
        entries = (entry for page in pages for entry in page.get("Contents", []))
        return {entry["Key"].removeprefix(self.prefix): entry["Size"] for entry in entries}

    def upload(self, folder: Path) -> None:
        """Copies every file, hidden ones too, as `aws s3 sync` would."""
        for key in Folder(folder).objects():
            self.client.put_object(Bucket=BUCKET, Key=self.prefix + key, Body=(folder / key).read_bytes())


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.url = path.as_uri()
        self.env: dict[str, str] = {}

    def objects(self) -> dict[str, int]:
        """Each file's size, by its path below the folder."""
        while True:
            try:
                files = (path for path in self.path.rglob("*") if path.is_file())
                return {str(path.relative_to(self.path)): path.stat().st_size for path in files}
            except FileNotFoundError:
                # A node deleted something during the walk.
                continue


Store = Bucket | Folder
