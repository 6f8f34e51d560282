"""The live page of a campaign, which `mfbo-ray watch` serves."""
