# @package _global_
# nl96 with 20 members. tuning/nl96_tiny has the localization, inflation and rounds.
defaults:
  - nl96
  - override /filter: serial_ensf_lr

ensemble:
  size: 20
