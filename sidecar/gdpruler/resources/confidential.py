"""What an enforcer must prove before it gets a store's keys."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, StrictBool, StrictInt, StrictStr, field_validator, model_validator

from gdpruler.resources.durations import parse_duration
from gdpruler.resources.fields import Duration, Model, Text, matching

Tee = Literal["sev-snp", "azure-snp", "tdx", "simulated"]
Product = Literal["Milan", "Genoa", "Turin"]
PlatformFlag = Literal["tsme", "ecc", "raplOff", "ciphertextHiding", "aliasCheck"]
TcbStatus = Literal[
    "UpToDate",
    "SWHardeningNeeded",
    "ConfigurationNeeded",
    "ConfigurationAndSWHardeningNeeded",
    "OutOfDate",
    "OutOfDateConfigurationNeeded",
]

_HEX_48 = r"^[0-9a-fA-F]{96}$"
_HEX_32_OR_48 = r"^[0-9a-fA-F]{64}([0-9a-fA-F]{32})?$"
Sha384 = Annotated[
    StrictStr,
    Field(json_schema_extra={"pattern": _HEX_48}),
    matching(_HEX_48, "must be 96 hex digits"),
    AfterValidator(str.lower),
]
Digest = Annotated[
    StrictStr,
    Field(json_schema_extra={"pattern": _HEX_32_OR_48}),
    matching(_HEX_32_OR_48, "must be 64 hex digits, or 96 on TDX"),
    AfterValidator(str.lower),
]


class TcbFloor(Model):
    product: Product = Field(
        description="The line of AMD processors that these versions apply to. Bergamo and Siena count as "
        "Genoa."
    )
    bootloader: StrictInt = Field(ge=0, le=255, description="The lowest version of the bootloader to accept.")
    tee: StrictInt = Field(
        ge=0, le=255, description="The lowest version of the secure processor's operating system to accept."
    )
    snp: StrictInt = Field(ge=0, le=255, description="The lowest version of the SNP firmware to accept.")
    microcode: StrictInt = Field(
        ge=0, le=255, description="The lowest patch level of the microcode to accept."
    )
    fmc: StrictInt | None = Field(
        default=None,
        ge=0,
        le=255,
        description="The lowest version of the FMC firmware to accept. Turin needs it, and no other line "
        "has it.",
    )

    @model_validator(mode="after")
    def _fmc_on_turin(self) -> Self:
        if (self.fmc is not None) != (self.product == "Turin"):
            raise ValueError("Turin needs fmc, and no other product has it")
        return self

    def components(self) -> dict[str, int]:
        return self.model_dump(exclude={"product"}, exclude_none=True)


class Register(Model):
    index: StrictInt = Field(
        ge=0, le=23, description="The number of the register: a PCR on `azure-snp`, or an RTMR on `tdx`."
    )
    values: tuple[Digest, ...] = Field(
        min_length=1, description="The digests, in hex, that the register may hold."
    )


class Confidential(Model):
    tee: Tee | None = Field(
        default=None,
        description="The kind of confidential hardware whose evidence an enforcer must show. It is required "
        "on Kubernetes. `simulated` proves nothing, and needs the chart's `allowSimulated`.",
    )
    platform: Literal["gke", "aks", "eks", "coco"] | None = Field(
        default=None,
        description="A preset that selects this cloud's confidential nodes, and gives the pod their "
        "attestation device. `coco` is refused, because Confidential Containers would lose the store's "
        "volumes.",
    )
    node_selector: dict[str, str] | None = Field(
        default=None,
        description="The labels that select the confidential nodes. They replace those of the `platform`.",
    )
    tolerations: tuple[dict[str, Any], ...] = Field(
        default=(), description="Tolerations for the taints of the confidential nodes."
    )
    runtime_class_name: str | None = Field(default=None, description="The name of the pods' RuntimeClass.")
    device_resource: str | None = Field(
        default=None,
        description="The resource through which a device plugin gives the pod its attestation device, such "
        "as `amd.com/sev-snp`. The pod then needs no privileged container.",
    )
    run_as_root: StrictBool | None = Field(
        default=None,
        description="Runs the enforcer as user 0 with no capabilities, for a device that only root may "
        "open. If omitted, it is true only for `gke` with `sev-snp`.",
    )
    init_data: str | None = Field(
        default=None,
        description="The init-data for Confidential Containers, gzipped and in base64. It becomes an "
        "annotation of the pods.",
    )
    measurements: tuple[Sha384, ...] = Field(
        default=(),
        description="The launch measurements to accept, in hex. On TDX these are values of MRTD. With an "
        "empty list, no enforcer on real hardware gets the keys.",
    )
    host_data: tuple[Digest, ...] = Field(
        default=(),
        description="The values of host data to accept, in hex. On TDX these are values of MRCONFIGID. For "
        "a confidential pod, the value is the digest of its init-data.",
    )
    id_key_digests: tuple[Sha384, ...] = Field(
        default=(),
        description="On SEV-SNP, the digests of the ID keys that may have signed the virtual machine's "
        "launch.",
    )
    vmpl: StrictInt = Field(
        default=0, ge=0, le=3, description="On SEV-SNP, the privilege level (VMPL) that a report must state."
    )
    min_tcb: tuple[TcbFloor, ...] = Field(
        default=(),
        description="On SEV-SNP, the lowest firmware versions to accept for each line of processors. An "
        "enforcer on a line that is not listed gets no keys.",
    )
    required_mitigations: StrictInt = Field(
        default=0,
        ge=0,
        description="On SEV-SNP, the bits that must be set in a report's mitigation vectors. Any value but "
        "0 needs reports of version 5.",
    )
    allow_smt: StrictBool = Field(
        default=True, description="Whether to accept a host that has simultaneous multithreading (SMT) on."
    )
    required_platform_flags: tuple[PlatformFlag, ...] = Field(
        default=(), description="On SEV-SNP, the features that the host must have on."
    )
    cloud_providers: tuple[Text, ...] = Field(
        default=(),
        description="The cloud providers to accept, where a report is signed with a provider's key (VLEK). "
        "Write each name as the key's certificate has it.",
    )
    registers: tuple[Register, ...] = Field(
        default=(),
        description="The values to accept in the registers that measure the boot: PCRs on `azure-snp`, and "
        "RTMRs on `tdx`.",
    )
    tcb_statuses: tuple[TcbStatus, ...] = Field(
        default=("UpToDate",),
        min_length=1,
        description="On TDX, Intel's ratings of the host's firmware (TCB statuses) to accept.",
    )
    reattest_every: Duration = Field(
        default="1h", description="How often each enforcer must show fresh evidence. The shortest time is 5s."
    )

    @field_validator("reattest_every")
    @classmethod
    def _not_too_often(cls, text: str) -> str:
        if parse_duration(text) < 5000:
            raise ValueError("must be at least 5s, since hosts throttle reports")
        return text

    @model_validator(mode="after")
    def _every_value_can_be_checked(self) -> Self:
        if len({floor.product for floor in self.min_tcb}) < len(self.min_tcb):
            raise ValueError("minTcb names a product twice")
        if len({register.index for register in self.registers}) < len(self.registers):
            raise ValueError("registers names an index twice")
        snp_only = ("id_key_digests", "vmpl", "min_tcb", "required_mitigations", "required_platform_flags")
        foreign = {
            "tdx": (*snp_only, "cloud_providers"),
            "azure-snp": ("tcb_statuses",),
        }.get(self.tee or "", ("registers", "tcb_statuses"))
        for name in foreign:
            field = type(self).model_fields[name]
            if getattr(self, name) != field.default:
                raise ValueError(f"{field.alias} does not apply to tee: {self.tee}")
        return self
