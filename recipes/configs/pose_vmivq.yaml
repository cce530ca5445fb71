# VMIVQ at 48 bits on a CPU: 6 tokens of 3 features, at 8 bits each.
train: true
quantizer: vmivq
bits: 48
network:
  width: 256
  latent_features: 18
  num_blocks: 6
  commitment: 1.0
  batch_size: 512
  learning_rate: 0.006
  codebook_learning_rate: 0.12
  schedule: cosine
  validation_share: 0  # It does not overfit the poses that it is meant for.
trainer:
  max_epochs: 20
