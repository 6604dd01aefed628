"""AMD SEV-SNP reports and the certificates that vouch for them. No I/O."""
