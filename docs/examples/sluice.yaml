# The rules that docs/simulate.md tries on requests.csv, which is made up.
limits:
  api:
    rate: 40/min

queues:
  llm:
    rate: 1/s
    cost_rate: 60000/min
    capacity: 50
    overflow: park
