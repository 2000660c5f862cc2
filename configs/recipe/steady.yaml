# For a body that falls easily: mlirl.settings.Recipe.steady.
defaults: [steady_schema, _self_]

policy:
  longest_episode: ${oc.select:env.steady_cut,200}
  cut_if_inferred: ${oc.select:env.cut_if_inferred,true}
