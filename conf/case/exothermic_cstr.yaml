_target_: dcv.cases.exothermic_cstr
