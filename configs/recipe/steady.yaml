# For a body that falls easily: mlirl.settings.Recipe.steady.
defaults: [steady_schema, _self_]

policy:
  longest_episode: ${oc.select:env.steady_cut,200}
