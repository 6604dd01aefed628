"""AMD SEV-SNP: reports, and the certificates that vouch for them.

`verify` makes every check, on a `report` and a `chain` that it is given. It may use `checks`, `evidence` and
`expectations` of the folder above, and does no I/O.
"""
