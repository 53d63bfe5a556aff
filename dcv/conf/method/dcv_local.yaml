defaults: [explicit, _self_]

name: dcv_local
form: null            # implicit, forecast or none
forecast_steps: null  # forecast only
feedback_gain: null   # none only
root: null            # cost_to_go, previous or first
