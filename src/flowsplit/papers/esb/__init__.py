"""Zhou, Chen, Zhou and Zhang: edge stream balance."""
