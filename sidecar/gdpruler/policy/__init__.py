"""The policy language, the rule language and the decision. No I/O."""
