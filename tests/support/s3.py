"""How the tests run SeaweedFS, here and on Kubernetes."""

import json

KEY = {"AWS_ACCESS_KEY_ID": "tester", "AWS_SECRET_ACCESS_KEY": "not-a-real-secret"}
IDENTITIES = json.dumps(
    {
        "identities": [
            {
                "name": "tester",
                "credentials": [dict(zip(("accessKey", "secretKey"), KEY.values(), strict=True))],
                "actions": ["Admin", "Read", "Write", "List"],
            }
        ]
    }
)
# It must not report home, and a bucket needs only one small volume.
OPTIONS = [
    *("-master.telemetry=false", "-master.volumeSizeLimitMB=256", "-volume.max=32"),
    *("-volume.preStopSeconds=0", "-s3", "-s3.port.iceberg=0", "-ip=127.0.0.1"),
]
