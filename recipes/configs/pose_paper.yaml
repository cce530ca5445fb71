# The paper's VMI-VQ on Human3.6M: 8 tokens of 3 features, at 2 to 9 bits each. It is meant for a GPU.
# The paper gives no width, decoder or commitment weight, so those keep their defaults.
train: true
quantizer: vmivq
bits: [16, 24, 32, 40, 48, 56, 64, 72]
network:
  latent_features: 24
  num_blocks: 8
  batch_size: 2048
  learning_rate: 0.01
  schedule: constant
  validation_share: 0
trainer:
  max_epochs: 5000
